//! `renew`.

use floe_chain::format_amount;
use floe_light::{RenewOptions, Renewal};
use serde_json::json;

use super::{Outcome, expiry::Expiry, repeat};
use crate::{
    args::{Global, RenewArgs},
    bars::Bar,
    failure::Failure,
    report::{Report, count},
    terminal,
};

pub(super) async fn run(global: &Global, args: &RenewArgs) -> Outcome {
    if args.keep == 1 {
        terminal::warn(
            "every live blob has one epoch left, so this extends nothing; give --keep 2 or more",
        );
    }
    let Some(pause) = args.every else {
        let _bar = Bar::new("Renewing");
        return once(global, args).await;
    };
    // A network file, a wallet or a term that is wrong from the start won't get better. A chain that is down may.
    let client = global.writer()?;
    if let Err(error @ floe_light::Error::BadTerm { .. }) = client.check_term(args.keep).await {
        return Err(error.into());
    }
    let parameters = client.chain()?.parameters().await;
    if parameters.is_ok_and(|known| args.keep > 1 && pause >= known.epoch_length * (args.keep - 1))
    {
        terminal::warn(
            "blobs can expire between two passes; give a shorter --every or a larger --keep",
        );
    }
    repeat::until_stopped(pause, async || once(global, args).await).await
}

async fn once(global: &Global, args: &RenewArgs) -> Result<Report, Failure> {
    let (client, mut options) = (global.writer()?, RenewOptions::for_epochs(args.keep));
    (options.is_dry_run, options.includes_gifts) = (args.dry_run, args.gifts);
    let expiry = Expiry::read(client.chain()?).await?;
    let Renewal { extended, end_epoch: end, cost, skipped_gifts, .. } =
        client.renew(options).await?;
    if skipped_gifts > 0 {
        let gifts = count(skipped_gifts, "blob");
        terminal::warn(format_args!(
            "left out {gifts} that other wallets gave to this one; give --gifts to pay for those too"
        ));
    }
    let verb = if args.dry_run { "Would extend" } else { "Extended" };
    let text = match extended {
        0 => format!("No blob needs renewing to last {}", expiry.until(end)),
        _ => format!(
            "{verb} {} {} for {}",
            count(extended, "blob"),
            expiry.until(end),
            format_amount(cost)
        ),
    };
    if args.every.is_some() {
        tracing::info!("{text}");
    }
    let json = json!({
        "extended": extended,
        "cost": cost.to_string(),
        "end_epoch": end.0,
        "end_time": expiry.time_of(end),
        "skipped_gifts": skipped_gifts,
    });
    Ok(Report::new(json, text))
}
