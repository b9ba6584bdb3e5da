//! Publishing the IP addresses behind the names that a node announces, also when they change.
//!
//! An address record holds only IP addresses. Readers of the first release refuse any other, and no
//! node should be able to make others look up names of its choosing.

use std::{io, sync::Arc, time::Duration};

use floe_p2p::Network;
use floe_proto::{Multiaddr, is_quic};
use futures::future::join_all;
use tokio::time::sleep;

use crate::runtime::Metrics;

/// The time between two lookups, and before another try at one that failed.
const PAUSE: (Duration, Duration) = (Duration::from_secs(60), Duration::from_secs(10));

/// The addresses that a node announces, each with the IP addresses that it last stood for.
#[derive(Clone)]
pub(crate) struct Announced(Vec<(Multiaddr, Vec<Multiaddr>)>);

impl Announced {
    pub(crate) fn new(addresses: &[Multiaddr]) -> Self {
        Self(addresses.iter().map(|address| (address.clone(), Vec::new())).collect())
    }

    /// Looks every name up, and says why one could not be. Its last addresses stay meanwhile.
    pub(crate) async fn refresh(&mut self) -> Option<io::Error> {
        let lookups = Vec::from_iter(self.0.iter().map(|(address, _)| floe_p2p::resolve(address)));
        let (outcomes, mut failure) = (join_all(lookups).await, None);
        for ((_, found), outcome) in self.0.iter_mut().zip(outcomes) {
            match outcome {
                Ok(addresses) => *found = addresses,
                Err(error) => failure = Some(error),
            }
        }
        failure
    }

    pub(crate) fn addresses(&self) -> Vec<Multiaddr> {
        self.0.iter().flat_map(|(_, found)| found.clone()).collect()
    }

    pub(crate) fn has_names(&self) -> bool {
        !self.0.iter().all(|(address, _)| is_quic(address))
    }

    pub(crate) async fn follow(mut self, network: Network, metrics: Arc<Metrics>) {
        loop {
            let failure = self.refresh().await;
            network.set_announced(self.addresses()).await;
            if let Some(error) = &failure {
                metrics.note_error(format_args!("{error}; check `announce`"));
            }
            sleep(if failure.is_some() { PAUSE.1 } else { PAUSE.0 }).await;
        }
    }
}
