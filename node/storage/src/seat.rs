//! Finding out why the node has no seat, so that its operator knows what to do.

use std::{sync::Arc, time::Duration};

use floe_chain::{ChainError, format_amount};
use floe_proto::Address;
use tokio::time::sleep;

use crate::context::Context;

const PAUSE: Duration = Duration::from_secs(10);

pub(crate) async fn watch(context: Arc<Context>) {
    loop {
        // The watcher reports a chain that does not answer, and the last reason stands meanwhile.
        if let Ok(reason) = why_no_seat(&context).await
            && context.tally.no_seat.send_replace(reason.clone()) != reason
            && let Some(reason) = reason
        {
            tracing::warn!("this node has no seat: {reason}");
        }
        sleep(PAUSE).await;
    }
}

/// `None` if it has one.
async fn why_no_seat(Context { view, .. }: &Context) -> Result<Option<String>, ChainError> {
    if view.seat(&view.committee()).is_some() {
        return Ok(None);
    }
    let pool = match view.chain.node_with_key(view.key).await? {
        Some(id) => view.chain.pool(id, Address::ZERO).await?,
        None => None,
    };
    let least = view.chain.parameters().await?.min_stake;
    Ok(Some(match pool {
        None => "it is not registered; run `floe node register`".into(),
        Some(pool) if pool.leaving => {
            "it has left the network for good; `floe node leave` says when it can be stopped".into()
        }
        Some(pool) if pool.stake < least => format!(
            "its stake of {} is below the minimum of {}; add more with `floe stake {}`",
            format_amount(pool.stake),
            format_amount(least),
            pool.id
        ),
        Some(pool) => format!(
            "it is registered as node {}, and gets one with the next epoch if its stake wins a shard",
            pool.id
        ),
    }))
}
