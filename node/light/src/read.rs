//! Reading a blob.

mod part;

use std::{collections::BTreeMap, ops::Range, time::Duration};

use bytes::Bytes;
use floe_chain::{BlobState, BlobStatus, Chain, ChainError};
use floe_codec::{
    Axis, BlobId, Check, Content, DecodeError, PairHeader, ShardCount, ShardIndex, Sliver,
    decode_content, recover_metadata,
};
use floe_p2p::{PeerError, Shortfall, Wanted, compute, load};
use floe_proto::{Committee, Committees, Epoch, Seat, wire::Reason};
use tokio::time::{Instant, sleep, timeout};

pub use self::part::BlobSlice;
pub(crate) use self::part::{Part, RowRequest};
use crate::{Client, Error, NodeFailure, Progress};

/// A read needs no chain, so it doesn't wait long for one.
const CHAIN_TIMEOUT: Duration = Duration::from_secs(3);
/// The most sets of committees, as the chain or peers name them, that one read tries before it gives up.
const MAX_COMMITTEE_GUESSES: usize = 8;
/// No storage challenge pauses a node for longer than this.
const LONGEST_PAUSE: Duration = Duration::from_secs(1200);
/// The least and the most time between two tries during a pause.
const RETRY: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(3));

type Outcome = Result<(ShardCount, BlobSlice), Error>;

/// Whether other nodes might have done better.
fn is_unavailable(outcome: &Outcome) -> bool {
    matches!(outcome, Err(Error::Unavailable { .. }))
}

/// Returns whether `result` ends the read. It is put into `kept` if it does, or if it is the first failure.
fn is_final(kept: &mut Option<Outcome>, result: Outcome) -> bool {
    let is_final = matches!(
        result,
        Ok(_) | Err(Error::Inconsistent(_) | Error::NoQuilt { .. } | Error::Spill(_))
    );
    if is_final || kept.is_none() {
        *kept = Some(result);
    }
    is_final
}

impl Client {
    /// Reads a blob into memory. The bytes always match the ID; `check` guards against a dishonest writer.
    ///
    /// If a storage challenge has paused the blob, it waits: mostly for seconds, at most 20 minutes.
    pub async fn read(&self, id: BlobId, check: Check) -> Result<Bytes, Error> {
        Ok(load(self.download(id, check).await?).await?)
    }

    /// Reads a blob of any size in the same way. What is past 40 MiB goes to temporary files.
    pub async fn download(&self, id: BlobId, check: Check) -> Result<Content, Error> {
        Ok(self.fetch(id, &Part::Whole(check)).await?.1.data)
    }

    /// The length of a blob that the network keeps, from the chain or else from one of its headers.
    pub async fn size(&self, id: BlobId) -> Result<u64, Error> {
        if let Ok(chain) = self.chain() {
            match timeout(CHAIN_TIMEOUT, certified(chain, id)).await {
                Ok(Ok(Some(BlobStatus { length: Some(length), .. }))) => return Ok(length),
                Ok(Ok(_) | Err(Error::Chain(_))) | Err(_) => {}
                Ok(Err(absent)) => return Err(absent),
            }
        }
        Ok(self.read_range(id, 0..0).await?.blob_len)
    }

    /// Reads those bytes of a range that the blob has, from just the slivers that hold them. They
    /// are the bytes that every reader with the default check gets.
    pub async fn read_range(&self, id: BlobId, range: Range<u64>) -> Result<BlobSlice, Error> {
        Ok(self.fetch(id, &Part::Bytes(range)).await?.1)
    }

    /// The next bytes for a reader who streams: from the start of `range` to the end of the sliver in
    /// which it ends. They stop short, or are none, where a sliver's owner fails.
    #[doc(hidden)]
    pub async fn read_ahead(&self, id: BlobId, range: Range<u64>) -> Result<Content, Error> {
        Ok(self.fetch(id, &Part::Rows(range)).await?.1.data)
    }

    pub(crate) async fn fetch(&self, id: BlobId, part: &Part) -> Outcome {
        self.dial_bootstrap().await;
        let mut tried: Vec<Committees> = Vec::new();
        let mut outcome = self.read_once(id, part, &mut tried).await;
        // A handover may end during a read, and the old owners then drop their slivers.
        while outcome.as_ref().is_some_and(is_unavailable) && tried.len() < MAX_COMMITTEE_GUESSES {
            match self.read_once(id, part, &mut tried).await {
                None => break,
                again => outcome = again,
            }
        }
        outcome.expect("the first attempt has nothing to leave out")
    }

    /// Reads from the committees that the chain names, or else from those that peers name. Returns `None`
    /// if all of them have been `tried` already.
    async fn read_once(
        &self,
        id: BlobId,
        part: &Part,
        tried: &mut Vec<Committees>,
    ) -> Option<Outcome> {
        let Ok(chain) = self.chain() else { return self.read_by_hints(id, part, tried).await };
        match timeout(CHAIN_TIMEOUT, committees_holding(chain, id)).await {
            Ok(Ok(Some((committees, _)))) if tried.contains(&committees) => None,
            Ok(Ok(Some((committees, certified_in)))) => {
                tried.push(committees.clone());
                let mut outcome: Option<Outcome> = None;
                for committee in committees.holding(Some(certified_in)) {
                    let read = async {
                        self.locate(committee).await?;
                        self.read_from(committee, id, part).await
                    };
                    if is_final(&mut outcome, read.await) {
                        break;
                    }
                }
                outcome
            }
            Ok(Ok(None) | Err(Error::Chain(ChainError::Unreachable { .. }))) | Err(_) => {
                self.read_by_hints(id, part, tried).await
            }
            Ok(Err(error)) => Some(Err(error)),
        }
    }

    /// Tries the committees that peers name, one after the other. A false one wastes only time.
    async fn read_by_hints(
        &self,
        id: BlobId,
        part: &Part,
        tried: &mut Vec<Committees>,
    ) -> Option<Outcome> {
        let (is_first, mut answers) = (tried.is_empty(), self.directories(Vec::new()).await);
        let (mut failures, mut outcome) = (Vec::new(), None);
        while let Some(answer) = answers.recv().await {
            match answer {
                Err(failure) => failures.push(failure),
                // One answer is enough to tell whether anything has changed.
                Ok(committees) if tried.contains(&committees) && !is_first => break,
                Ok(committees) if tried.contains(&committees) => {}
                Ok(committees) => {
                    for committee in committees.holding(None) {
                        self.dial_all(committee);
                        if is_final(&mut outcome, self.read_from(committee, id, part).await) {
                            return outcome;
                        }
                    }
                    tried.push(committees);
                }
            }
        }
        outcome.or_else(|| is_first.then_some(Err(Error::NoPeers(failures))))
    }

    /// Reads from one committee, and waits while a storage challenge has paused the blob.
    ///
    /// This is no backon loop, since each pause follows from the time that has passed, slow tries included.
    async fn read_from(&self, committee: &Committee, id: BlobId, part: &Part) -> Outcome {
        let mut paused: Option<Instant> = None;
        loop {
            let tried = Instant::now();
            match self.read_part(committee, id, part).await {
                Err(error)
                    if error.is_caused_by(committee, is_paused)
                        && paused.is_none_or(|since| tried < since + LONGEST_PAUSE) =>
                {
                    (self.progress)(Progress::Waiting);
                    let waited = paused.get_or_insert_with(Instant::now).elapsed();
                    sleep((waited / 8).clamp(RETRY.0, RETRY.1)).await;
                }
                found => return Ok((committee.shards(), found?)),
            }
        }
    }

    async fn read_whole(
        &self,
        committee: &Committee,
        id: BlobId,
        check: Check,
    ) -> Result<Content, Error> {
        let (headers, slivers) = self.gather(committee, id).await?;
        (self.progress)(Progress::Decoding);
        let decoded = compute(move || {
            let metadata = (check == Check::Default).then(|| recover_metadata(&headers)).flatten();
            decode_content(&slivers, metadata.as_ref(), check)
        });
        decoded.await.map_err(|error| match error {
            DecodeError::Spill(error) => error.into(),
            // There are enough slivers, all of one blob, so nothing else can be wrong.
            _ => Error::Inconsistent(id),
        })
    }

    /// Fetches enough primary slivers if they can be had, or else enough secondary ones.
    async fn gather(
        &self,
        committee: &Committee,
        id: BlobId,
    ) -> Result<(Vec<PairHeader>, Vec<Sliver<Content>>), Error> {
        let needed = committee.shards().threshold(Axis::Primary);
        let mut shortfall =
            match self.gather_axis(committee, id, Axis::Primary, &BTreeMap::new(), true).await {
                Ok(found) => return Ok(found),
                Err(shortfall) => shortfall,
            };
        if let Some(error) = definite_failure(committee, id, &shortfall.failures) {
            return Err(error);
        }
        let mut broken = shortfall.failures.clone();
        broken.retain(|_, error| !error.is_withheld());
        match self.gather_axis(committee, id, Axis::Secondary, &broken, false).await {
            Ok(found) => return Ok(found),
            Err(second) => definite_failure(committee, id, &second.failures).map_or(Ok(()), Err)?,
        }
        // The first attempt gave up on slow nodes that would have sufficed.
        if shortfall.available >= needed {
            match self.gather_axis(committee, id, Axis::Primary, &shortfall.failures, false).await {
                Ok(found) => return Ok(found),
                Err(mut last) => {
                    definite_failure(committee, id, &last.failures).map_or(Ok(()), Err)?;
                    last.failures.append(&mut shortfall.failures);
                    shortfall = last;
                }
            }
        }
        let slow = shortfall.slow.into_iter().map(|seat| (seat, PeerError::Silent));
        let nodes = NodeFailure::list(committee, shortfall.failures.into_iter().chain(slow));
        Err(Error::Unavailable { needed, available: shortfall.available, nodes })
    }

    async fn gather_axis(
        &self,
        committee: &Committee,
        id: BlobId,
        axis: Axis,
        excluded: &BTreeMap<Seat, PeerError>,
        has_fallback: bool,
    ) -> Result<(Vec<PairHeader>, Vec<Sliver<Content>>), Shortfall> {
        let mut order: Vec<ShardIndex> = committee.shards().source_first(&id, axis);
        order.retain(|shard| !excluded.contains_key(&committee.owner(*shard)));
        let need = committee.shards().threshold(axis);
        let mut wanted = Wanted::new(order, need);
        wanted.has_fallback = has_fallback;
        let mut arrived: usize = 0;
        let report = |header: &PairHeader| {
            arrived = need.min(arrived + 1);
            let [done, total] =
                [arrived, need].map(|count| (count * header.layout().sliver_len(axis)) as u64);
            (self.progress)(Progress::Receiving { done, total });
        };
        self.network.gather_slivers(committee, id, axis, wanted, report).await
    }
}

fn is_paused(node: &NodeFailure) -> bool {
    node.error.reason() == Some(Reason::Paused)
}

/// The status of a certified blob, or `None` if the chain can't tell, so that the nodes must be asked.
async fn certified(chain: &Chain, id: BlobId) -> Result<Option<BlobStatus>, Error> {
    let status = chain.blob(id).await?;
    if status.state == BlobState::Certified {
        return Ok(Some(status));
    }
    // A server that is stuck knows nothing of the blobs that were stored since.
    match chain.stale_head().await {
        Ok(Some(stale)) if status.state != BlobState::Invalid => {
            tracing::warn!("{stale}");
            Ok(None)
        }
        _ => Err(Error::absent(id, status)),
    }
}

async fn committees_holding(
    chain: &Chain,
    id: BlobId,
) -> Result<Option<(Committees, Epoch)>, Error> {
    let committees = async { Ok(chain.committees().await?) };
    let (status, committees) = tokio::try_join!(certified(chain, id), committees)?;
    Ok(status.and_then(|status| status.certified_in).map(|epoch| (committees, epoch)))
}

/// Finds a failure that asking other nodes would not cure. Either this machine has failed, or more than
/// `f` shards, and so an honest one, say that the blob is not stored or is invalid.
fn definite_failure(
    committee: &Committee,
    id: BlobId,
    failures: &BTreeMap<Seat, PeerError>,
) -> Option<Error> {
    let mut weights: BTreeMap<(Reason, u64), usize> = BTreeMap::new();
    for (seat, error) in failures {
        if let PeerError::Spill(error) = error {
            return Some((*error).into());
        } else if let PeerError::Refused(refusal) = error {
            *weights.entry((refusal.reason(), refusal.evidence_block)).or_default() +=
                committee.weight([*seat]);
        }
    }
    weights.retain(|_, weight| *weight > committee.shards().faulty());
    weights.into_keys().find_map(|(reason, evidence_block)| match reason {
        Reason::NotFound => Some(Error::NotFound { id, state: BlobState::Unknown }),
        Reason::Invalid => Some(Error::Invalid { id, evidence_block }),
        _ => None,
    })
}
