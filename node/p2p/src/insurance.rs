//! The requesting side of the exchanges by which a committee checks insured storage.

use std::time::Duration;

use floe_codec::seal::Word;
use floe_proto::{
    PeerId, Signature,
    wire::{self, Malformed, request, response},
};
use tokio::time::timeout;

use crate::{
    Network, PeerError,
    exchange::{UNEXPECTED, done, signature},
};

/// How far a provider is with a replica.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ReplicaStatus {
    /// It lacks the segment, and can't get it.
    Lacking,
    /// It is fetching or sealing the replica.
    Working,
    /// It has sealed words with this root.
    Held(Word),
}

impl From<ReplicaStatus> for wire::ReplicaStatus {
    fn from(status: ReplicaStatus) -> Self {
        match status {
            ReplicaStatus::Held(root) => Self { is_working: false, root: root.to_vec().into() },
            _ => Self { is_working: status == ReplicaStatus::Working, ..Self::default() },
        }
    }
}

impl Network {
    /// Asks a provider how far it is with a replica that one of its sectors is to get.
    pub async fn assign(
        &self,
        peer: PeerId,
        sector: u32,
        replica: u64,
    ) -> Result<ReplicaStatus, PeerError> {
        let asked = request::Kind::Assignment(wire::Assignment { sector, replica });
        let response::Kind::ReplicaStatus(status) = self.call(peer, asked).await? else {
            return Err(UNEXPECTED);
        };
        Ok(match (status.root.is_empty(), status.is_working) {
            (false, _) => {
                ReplicaStatus::Held(status.root[..].try_into().map_err(|_| Malformed("root"))?)
            }
            (true, true) => ReplicaStatus::Working,
            (true, false) => ReplicaStatus::Lacking,
        })
    }

    /// Asks a provider for a proof of `len` words, which it must have sent within `window`. It is not checked.
    pub async fn prove(
        &self,
        peer: PeerId,
        asked: wire::ProofRequest,
        len: usize,
        window: Duration,
    ) -> Result<Vec<Word>, PeerError> {
        let exchange = async {
            let mut channel = self.open(peer).await?;
            channel.set_frame_timeout(window);
            channel.send_request(request::Kind::Prove(asked)).await?;
            done(channel.receive_response().await?)?;
            Ok(channel.receive_body(len * size_of::<Word>()).await?.as_chunks().0.to_vec())
        };
        timeout(window, exchange).await.map_err(|_| PeerError::Silent)?
    }

    /// Asks a member for its report, and returns that unchecked.
    pub async fn report(
        &self,
        peer: PeerId,
        agenda: wire::Agenda,
    ) -> Result<wire::Report, PeerError> {
        match self.call(peer, request::Kind::Report(agenda)).await? {
            response::Kind::Report(report) => Ok(report),
            _ => Err(UNEXPECTED),
        }
    }

    /// Asks a member to sign the decision that follows from some reports. Returns its signature unchecked.
    pub async fn propose(
        &self,
        peer: PeerId,
        proposal: wire::Proposal,
        reports: &[wire::Report],
    ) -> Result<Signature, PeerError> {
        let mut channel = self.open(peer).await?;
        channel.send_request(request::Kind::Proposal(proposal)).await?;
        done(channel.receive_response().await?)?;
        for report in reports {
            channel.send(report).await?;
        }
        signature(channel.receive_response().await?)
    }
}
