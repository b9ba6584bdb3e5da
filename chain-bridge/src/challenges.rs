//! The notices, the blobs and the verdicts of storage challenges.

use std::fmt;

use std::time::Duration;

use alloy::{primitives::B256, rpc::types::Filter, sol_types::SolEvent as _};
use floe_codec::BlobId;
use floe_proto::{
    DkgMessage, Epoch, Post, Seat, Seats, SignedPassList, StorageCertificate, Topic, U256,
    wire::Malformed,
};
use futures::{StreamExt as _, TryStreamExt as _, stream};
use tokio::time::Instant;

use crate::{
    Account, Chain, ChainError,
    abi::{
        Floe, Pools, Staking, Version1,
        rounds::{Challenges, CoinKey},
    },
    send::pause,
};

/// How many registrations one call of `challengeable` scans, and how many calls run at once.
const SCAN: (usize, usize) = (1024, 4);
/// How long one of those calls is retried before the whole listing fails.
const PAGE_RETRY_TIME: Duration = Duration::from_secs(30);
/// An upper bound on an epoch's notices. Each member can post a dealing, an acknowledgement, and a
/// complaint about each dealer.
const MAX_NOTICES: usize = 256 * 258;

fn notice(entry: CoinKey::Notice) -> Result<DkgMessage, Malformed> {
    let topics = [Topic::Dealing, Topic::Complaint(Seat(entry.dealer)), Topic::Acknowledgement];
    let topic = *topics.get(usize::from(entry.topic)).ok_or(Malformed("notice"))?;
    Ok(DkgMessage { topic, seat: Seat(entry.seat), hash: entry.hash.0, block: entry.height })
}

/// How a node did in an epoch's challenge.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Verdict {
    /// The node has been in no challenge that counted, or its last miss was excused.
    #[default]
    None,
    /// A quorum saw the node's evidence.
    Passed,
    /// No quorum saw the node's evidence in time.
    Failed,
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::None => "none",
            Self::Passed => "passed",
            Self::Failed => "failed",
        })
    }
}

impl Chain {
    /// The notices of the coin's key in their order, or `None` if their hash is no longer `board`.
    #[doc(hidden)]
    pub async fn notices(&self, board: [u8; 32]) -> Result<Option<Vec<DkgMessage>>, ChainError> {
        let (contract, mut all) = (self.parameters().await?.challenges, Vec::new());
        while all.len() < MAX_NOTICES {
            let call = Challenges::noticesCall { skip: U256::from(all.len()) };
            let Challenges::noticesReturn { page, board: now } = self.call(contract, call).await?;
            if now != board || page.is_empty() {
                return Ok((now == board).then_some(all));
            }
            page.into_iter().try_for_each(|entry| notice(entry).map(|notice| all.push(notice)))?;
        }
        Err(Malformed("list of notices").into())
    }

    /// A notice's payload, or `None` if the server has left it out of its block's logs.
    #[doc(hidden)]
    pub async fn payload(&self, notice: &DkgMessage) -> Result<Option<Vec<u8>>, ChainError> {
        let filter = (Filter::new().address(self.parameters().await?.challenges))
            .event_signature(Challenges::Posted::SIGNATURE_HASH)
            .topic1(B256::from(notice.hash));
        let logs = self.logs_in(filter, notice.block).await?;
        let posted =
            logs.iter().filter_map(|log| Challenges::Posted::decode_log_data(log.data()).ok());
        let mut payloads = posted.map(|posted| Vec::from(posted.payload));
        Ok(payloads.find(|payload| DkgMessage::hash_of(payload) == notice.hash))
    }

    /// The blobs, with their lengths, that were certified before this epoch and live at the start of
    /// the open round. Some may come twice. `None` if the chain's round is not the one with this `id`.
    #[doc(hidden)]
    pub async fn challengeable(
        &self,
        id: [u8; 32],
    ) -> Result<Option<Vec<(BlobId, u64)>>, ChainError> {
        let page = async |skip: u64| {
            let start = Instant::now();
            loop {
                match self.view(Floe::challengeableCall { skip }).await {
                    Err(_) if start.elapsed() < PAGE_RETRY_TIME => pause(start).await,
                    page => return page,
                }
            }
        };
        let first = page(0).await?;
        let rest =
            stream::iter((0..first.total).step_by(SCAN.0).skip(1)).map(page).buffered(SCAN.1);
        let mut pages = stream::iter([Ok(first)]).chain(rest);
        let mut all: Vec<(BlobId, u64)> = Vec::new();
        while let Some(page) = pages.try_next().await? {
            if page.id != id {
                return Ok(None);
            }
            all.extend(page.found.iter().map(|blob| (BlobId(blob.blobId.0), blob.length)));
        }
        Ok(Some(all))
    }

    /// For each shard, its owner's seat in the epoch in which the coin's key was dealt.
    #[doc(hidden)]
    pub async fn key_owners(&self) -> Result<Vec<u8>, ChainError> {
        Ok(self
            .call(self.parameters().await?.challenges, Challenges::keyOwnersCall {})
            .await?
            .into())
    }

    /// The seats whose miss in this epoch is excused, because they may still be copying new shards.
    #[doc(hidden)]
    pub async fn copying(&self) -> Result<Seats, ChainError> {
        match self.rules().await?.is_upgradeable {
            true => self.view_staking(Staking::copyingCall {}).await.map(Seats),
            false => Ok(Seats::default()),
        }
    }

    /// For each seat, how its node did in the last challenge that counted and that it was in.
    #[doc(hidden)]
    pub async fn last_challenges(&self) -> Result<Vec<Verdict>, ChainError> {
        let (state, committees) =
            tokio::try_join!(self.clock(), self.view_staking(Staking::committeesCall {}))?;
        let round = state.round;
        let is_decided = round.counts && round.is_over() && round.epoch.0 == committees.current;
        let copying = if is_decided { self.copying().await? } else { Seats::default() };
        let verdict =
            |(seat, member): (u8, &Pools::Member)| match member.verdict.saturating_to::<u8>() {
                _ if is_decided && round.passed.has(Seat(seat)) => Verdict::Passed,
                _ if copying.has(Seat(seat)) => Verdict::None,
                _ if is_decided => Verdict::Failed,
                0 => Verdict::None,
                1 => Verdict::Passed,
                _ => Verdict::Failed,
            };
        Ok((0..=u8::MAX).zip(&committees.seated.members).map(verdict).collect())
    }
}

impl Account {
    /// Relays a member's notice.
    #[doc(hidden)]
    pub async fn post(&self, post: &Post) -> Result<(), ChainError> {
        let [topic, dealer] = post.topic.to_parts();
        let (payload, signature) =
            (post.payload.clone().into(), post.signature.to_evm().map(B256::from));
        self.call_challenges(Challenges::postCall {
            topic,
            seat: post.seat.0,
            dealer,
            payload,
            signature,
        })
        .await
    }

    /// Relays an epoch's pass list.
    #[doc(hidden)]
    pub async fn post_list(&self, signed: &SignedPassList) -> Result<(), ChainError> {
        self.call_challenges(Challenges::postListCall {
            current: signed.epoch.0,
            counted: signed.list.counted,
            passed: signed.list.passed.0,
            withholding: signed.list.withholding.0,
            signers: signed.signers.clone().into(),
            signature: signed.signature.to_evm().map(B256::from),
        })
        .await
    }

    /// Adds a member to the pass list of `epoch`, on its certificates for these rounds.
    #[doc(hidden)]
    pub async fn appeal(
        &self,
        epoch: Epoch,
        seat: Seat,
        certificates: &[(u8, StorageCertificate)],
    ) -> Result<(), ChainError> {
        let entry = |(round, certificate): &(u8, StorageCertificate)| Challenges::Certificate {
            round: *round,
            signers: certificate.signers.clone().into(),
            signature: certificate.signature.to_evm().map(B256::from),
        };
        let certificates = certificates.iter().map(entry).collect();
        self.call_challenges(Challenges::appealCall {
            current: epoch.0,
            seat: seat.0,
            certificates,
        })
        .await
    }

    /// Begins the round of `epoch` on a network of version 1, if that is due.
    #[doc(hidden)]
    pub async fn open_round(&self, epoch: Epoch) -> Result<(), ChainError> {
        self.call_challenges(Version1::openCall { current: epoch.0 }).await
    }

    /// Relays a member's certificate of storage in that round.
    #[doc(hidden)]
    pub async fn pass(&self, certificate: &StorageCertificate) -> Result<(), ChainError> {
        self.call_challenges(Version1::passCall {
            seat: certificate.seat.0,
            signers: certificate.signers.clone().into(),
            signature: certificate.signature.to_evm().map(B256::from),
        })
        .await
    }
}
