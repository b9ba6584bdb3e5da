//! `upkeep`.

mod findings;
mod pass;
mod subject;

use tokio::time::sleep;

use self::{findings::Findings, pass::Pass, subject::Subject};
use super::{Outcome, expiry::Expiry};
use crate::{
    args::{Global, UpkeepArgs},
    failure::Failure,
    signals::Signals,
};

pub(super) async fn run(global: &Global, args: &UpkeepArgs) -> Outcome {
    let subjects = Subject::all(args)?;
    let connect = || if args.epochs.is_some() { global.writer() } else { global.reader() };
    let once = async || {
        let client = connect()?;
        let found = Pass::new(client.clone(), global, args).await?.run(&subjects).await?;
        let mut expiry = Expiry::read(client.chain()?).await?;
        found.iter().filter_map(Findings::live_until).for_each(|end| expiry.note(end));
        expiry.warn_if_soon();
        findings::report(&found, global.json)
    };
    let Some(pause) = args.every else { return once().await };

    // A network file or a wallet that is wrong from the start won't get better.
    connect()?;
    if args.epochs == Some(1) {
        tracing::warn!("a term of one epoch lapses before it is renewed; give --epochs 2 or more");
    }
    let mut signals = Signals::catch_interrupts()?;
    let mut last: Outcome =
        Err(Failure::failed("it was stopped before its first pass had ended; run it again"));
    while let Some(outcome) = signals.interrupt(once()).await {
        match &outcome {
            Ok(_) => tracing::info!("no file is at risk"),
            Err(failure) => tracing::warn!("{failure}"),
        }
        last = outcome;
        if signals.interrupt(sleep(pause)).await.is_none() {
            break;
        }
    }
    last
}
