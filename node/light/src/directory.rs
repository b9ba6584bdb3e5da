//! Finding out where the nodes are.

use std::{collections::BTreeSet, time::Duration};

use floe_proto::{Committee, PeerId};
use futures::{StreamExt as _, stream};
use rand::seq::SliceRandom as _;
use tokio::{
    sync::mpsc,
    time::{Instant, timeout_at},
};

use crate::{Client, Error, NodeFailure};

/// Peers that are asked at once.
const PARALLEL: usize = 16;
/// How long to wait for further answers when the first leaves a member's address out.
const SECOND_OPINION: Duration = Duration::from_millis(300);

impl Client {
    /// Asks known peers for their directories. The addresses in each are noted as it arrives.
    pub(crate) async fn directories(&self) -> mpsc::Receiver<Result<Committee, NodeFailure>> {
        let mut peers: BTreeSet<PeerId> =
            self.network.connected().borrow().iter().copied().collect();
        for address in self.bootstrap.iter() {
            peers.insert(address.peer);
            self.network.add_address(address.clone()).await;
        }
        let mut peers = Vec::from_iter(peers);
        peers.shuffle(&mut rand::rng());

        let (sender, answers) = mpsc::channel(PARALLEL);
        let network = self.network.clone();
        // Questions under way are seen through after the caller has left: a later answer may have
        // a newer address.
        tokio::spawn(stream::iter(peers).for_each_concurrent(PARALLEL, move |peer| {
            let (network, sender) = (network.clone(), sender.clone());
            async move {
                if !sender.is_closed() {
                    let answer = network.directory(peer).await;
                    let _ = sender.send(answer.map_err(|error| NodeFailure { peer, error })).await;
                }
            }
        }));
        answers
    }

    /// Learns the addresses of the committee's members, and starts to dial them.
    pub(crate) async fn locate(&self, committee: &Committee) -> Result<(), Error> {
        let members: BTreeSet<PeerId> = committee.peer_ids().collect();
        if members.iter().all(|peer| self.network.is_connected(*peer)) {
            return Ok(());
        }
        let mut answers = self.directories().await;
        let mut failures: Vec<NodeFailure> = Vec::new();
        loop {
            match answers.recv().await {
                Some(Ok(_)) => break,
                Some(Err(failure)) => failures.push(failure),
                None => return Err(Error::NoPeers(failures)),
            }
        }
        let deadline = Instant::now() + SECOND_OPINION;
        while self.network.records(members.iter().copied().collect()).await.len() < members.len()
            && let Ok(Some(_)) = timeout_at(deadline, answers.recv()).await
        {}
        self.dial_all(committee);
        Ok(())
    }

    /// Knowing who is up lets a read or a write leave the others alone.
    pub(crate) fn dial_all(&self, committee: &Committee) {
        for peer in committee.peer_ids() {
            let network = self.network.clone();
            tokio::spawn(async move { network.connect(peer).await });
        }
    }
}
