//! Finding out where the nodes are.

use std::{collections::BTreeSet, time::Duration};

use floe_proto::{AddressRecord, Committee, Committees, PeerAddress, PeerId, PeerKey};
use futures::{StreamExt as _, stream};
use rand::seq::{IndexedRandom as _, SliceRandom as _};
use tokio::{
    sync::mpsc,
    time::{Instant, sleep, timeout_at},
};

use crate::{Client, Error, NodeFailure};

/// Peers that are asked at once.
const PARALLEL: usize = 16;
/// How long to wait for further answers when the first leaves a member's address out.
const FURTHER_ANSWERS_TIMEOUT: Duration = Duration::from_millis(300);
/// How long a reader tries the addresses that it has, before it asks whether a member has moved.
const REFRESH_DELAY: Duration = Duration::from_millis(300);

pub(crate) async fn first_answer(
    answers: &mut mpsc::Receiver<Result<Committees, NodeFailure>>,
) -> Result<Committees, Error> {
    let mut failures: Vec<NodeFailure> = Vec::new();
    loop {
        match answers.recv().await {
            Some(Ok(committees)) => return Ok(committees),
            Some(Err(failure)) => failures.push(failure),
            None => return Err(Error::NoPeers(failures)),
        }
    }
}

impl Client {
    /// Asks known peers for their directories, and for `members`.
    /// The addresses in each are noted as it arrives.
    pub(crate) async fn directories(
        &self,
        members: Vec<PeerKey>,
    ) -> mpsc::Receiver<Result<Committees, NodeFailure>> {
        let mut peers: BTreeSet<PeerId> =
            self.network.connected().borrow().iter().copied().collect();
        // A long-lived client may outlive its bootstrap nodes, so it also asks the members that it knows.
        let known = self.network.records(members.iter().map(|key| key.peer_id()).collect()).await;
        peers.extend(known.iter().map(AddressRecord::peer_id));
        for address in self.bootstrap.iter() {
            peers.insert(address.peer);
            self.network.add_address(address.clone()).await;
        }
        let mut peers = Vec::from_iter(peers);
        peers.shuffle(&mut rand::rng());

        let (sender, answers) = mpsc::channel(PARALLEL);
        let network = self.network.clone();
        // Requests that are under way go on after the caller has left, since a later answer may have
        // a newer address.
        tokio::spawn(stream::iter(peers).for_each_concurrent(PARALLEL, move |peer| {
            let (network, sender, members) = (network.clone(), sender.clone(), members.clone());
            async move {
                if !sender.is_closed() {
                    let answer = network.directory(peer, &members).await;
                    let _ = sender.send(answer.map_err(|error| NodeFailure { peer, error })).await;
                }
            }
        }));
        answers
    }

    /// Starts the first handshakes, so that they don't have to wait for the chain's answers.
    pub(crate) async fn dial_bootstrap(&self) {
        if !self.network.connected().borrow().is_empty() {
            return;
        }
        let chosen: Vec<PeerAddress> =
            self.bootstrap.sample(&mut rand::rng(), PARALLEL).cloned().collect();
        for address in chosen {
            let (network, peer) = (self.network.clone(), address.peer);
            network.add_address(address).await;
            tokio::spawn(async move { network.connect(peer).await });
        }
    }

    /// Learns the addresses of the committee's members, and starts to dial them.
    pub(crate) async fn locate(&self, committee: &Committee) -> Result<(), Error> {
        let members: BTreeSet<PeerId> = committee.peer_ids().collect();
        if members.iter().all(|peer| self.network.is_connected(*peer)) {
            return Ok(());
        }
        let mut answers =
            self.directories(committee.members().map(|(_, member)| member.peer).collect()).await;
        first_answer(&mut answers).await?;
        let deadline = Instant::now() + FURTHER_ANSWERS_TIMEOUT;
        while self.network.records(members.iter().copied().collect()).await.len() < members.len()
            && let Ok(Some(_)) = timeout_at(deadline, answers.recv()).await
        {}
        self.dial_all(committee);
        Ok(())
    }

    /// Like [`Self::locate`], for a reader, who can do without some members. If every member's address is
    /// known, it waits only for the first connection, and looks for newer addresses in the background.
    pub(crate) async fn locate_for_read(&self, committee: &Committee) -> Result<(), Error> {
        let members: BTreeSet<PeerId> = committee.peer_ids().collect();
        let mut unknown = members.clone();
        unknown.retain(|peer| !self.network.is_connected(*peer));
        if unknown.is_empty() {
            return Ok(());
        }
        for address in self.bootstrap.iter().filter(|address| members.contains(&address.peer)) {
            unknown.remove(&address.peer);
            self.network.add_address(address.clone()).await;
        }
        if self.network.records(unknown.iter().copied().collect()).await.len() < unknown.len() {
            return self.locate(committee).await;
        }
        self.dial_all(committee);
        let (client, committee) = (self.clone(), committee.clone());
        let refresh = tokio::spawn(async move {
            sleep(REFRESH_DELAY).await;
            client.locate(&committee).await
        });
        let mut connected = self.network.connected();
        tokio::select! {
            _ = connected.wait_for(|peers| members.iter().any(|peer| peers.contains(peer))) => Ok(()),
            located = refresh => located.unwrap_or(Ok(())),
        }
    }

    /// The committees according to the first peer that is connected, which may be false.
    pub(crate) async fn first_hint(&self) -> Option<Committees> {
        let mut connected = self.network.connected();
        let peer = *connected.wait_for(|peers| !peers.is_empty()).await.ok()?.iter().next()?;
        self.network.directory(peer, &[]).await.ok()
    }

    /// Connects to a node that may have no seat.
    pub(crate) async fn reach(&self, key: PeerKey) -> Result<(), NodeFailure> {
        let peer = key.peer_id();
        if !self.network.is_connected(peer) {
            let mut answers = self.directories(vec![key]).await;
            while answers.recv().await.is_some()
                && self.network.records(vec![peer]).await.is_empty()
            {}
        }
        self.network.connect(peer).await.map_err(|error| NodeFailure { peer, error })
    }

    /// Starts to dial every member, so that a read or a write can tell which ones are down.
    pub(crate) fn dial_all(&self, committee: &Committee) {
        for peer in committee.peer_ids() {
            let network = self.network.clone();
            tokio::spawn(async move { network.connect(peer).await });
        }
    }
}
