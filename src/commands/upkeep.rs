//! `upkeep`.

mod findings;
mod pass;
mod subject;

use self::{findings::Findings, pass::Pass, subject::Subject};
use super::{Outcome, expiry::Expiry, repeat};
use crate::args::{Global, UpkeepArgs};

pub(super) async fn run(global: &Global, args: &UpkeepArgs) -> Outcome {
    let subjects = Subject::all(args)?;
    let connect = || {
        if args.epochs.is_some() || args.encrypt.is_on() {
            global.writer()
        } else {
            global.reader()
        }
    };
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
    repeat::until_stopped(pause, async || {
        once().await.inspect(|_| tracing::info!("no file is at risk"))
    })
    .await
}
