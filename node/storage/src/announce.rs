//! Publishing the IP addresses behind the names that a node announces, also when they change.
//!
//! An address record holds only IP addresses. Readers of the first release refuse any other, and no
//! node should be able to make others look up names of its choosing.

use std::{io, sync::Arc, time::Duration};

use floe_proto::{Multiaddr, is_quic};
use futures::future::join_all;
use tokio::time::sleep;

use crate::context::Context;

/// The time between two lookups, and before another try at one that failed.
const PAUSE: (Duration, Duration) = (Duration::from_secs(60), Duration::from_secs(10));

/// The IP addresses that could be found, and why any others could not.
pub(crate) async fn resolve(announced: &[Multiaddr]) -> (Vec<Multiaddr>, Option<io::Error>) {
    let (mut found, mut failure): (Vec<Multiaddr>, Option<io::Error>) = Default::default();
    for outcome in join_all(announced.iter().map(floe_p2p::resolve)).await {
        match outcome {
            Ok(addresses) => found.extend(addresses),
            Err(error) => failure = Some(error),
        }
    }
    (found, failure)
}

pub(crate) async fn follow(context: Arc<Context>, announced: Vec<Multiaddr>) {
    while !announced.iter().all(is_quic) {
        match resolve(&announced).await {
            (addresses, None) => {
                context.network.set_announced(addresses).await;
                sleep(PAUSE.0).await;
            }
            // The addresses from the last lookup are the best guess meanwhile.
            (_, Some(error)) => {
                context.tally.note_error(format_args!("{error}; check `announce`"));
                sleep(PAUSE.1).await;
            }
        }
    }
}
