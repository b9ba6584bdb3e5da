//! Reading a blob.

mod deadline;
mod part;
mod speculation;
mod whole;

use std::{
    ops::Range,
    sync::{Arc, atomic::AtomicU64},
    time::Duration,
};

use bytes::Bytes;
use floe_chain::{BlobState, BlobStatus, Chain, ChainError};
use floe_codec::{BlobId, Check, Content, ShardCount};
use floe_p2p::load;
use floe_proto::{Committee, Committees, Epoch, wire::Reason};
use futures::future::BoxFuture;
use tokio::time::{Instant, sleep, timeout};

pub use self::part::BlobSlice;
use self::speculation::Speculation;
pub(crate) use self::{
    part::{Part, RowRequest},
    speculation::LastCommittees,
};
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
/// One try to read from one committee.
type Attempt<'a> = BoxFuture<'a, Result<BlobSlice, Error>>;

/// Whether other nodes might have done better.
fn is_unavailable(outcome: &Outcome) -> bool {
    matches!(outcome, Err(Error::Unavailable { .. } | Error::TimedOut { .. }))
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
    /// If a storage challenge has paused the blob, it waits: mostly for under a second, and for at most half a
    /// minute unless the network is of version 1, where it may be 20 minutes.
    /// Nodes that send too slowly make it [time out](Self::with_read_timeout).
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
        let read = self.follow_committees(id, part);
        match self.read_timeout {
            Some(after) => timeout(after, read).await.map_err(|_| Error::TimedOut { id, after })?,
            None => read.await,
        }
    }

    /// Reads from the committees that hold the blob, and starts again if they change meanwhile.
    async fn follow_committees(&self, id: BlobId, part: &Part) -> Outcome {
        self.dial_bootstrap().await;
        let mut tried: Vec<Committees> = Vec::new();
        let mut outcome = self.read_once(id, part, self.speculate(id, part), &mut tried).await;
        // A handover may end during a read, and the old owners then drop their slivers.
        while outcome.as_ref().is_some_and(is_unavailable) && tried.len() < MAX_COMMITTEE_GUESSES {
            match self.read_once(id, part, Speculation::default(), &mut tried).await {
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
        mut speculation: Speculation<'_>,
        tried: &mut Vec<Committees>,
    ) -> Option<Outcome> {
        let (committees, certified_in) = match speculation.during(self.ask_chain(id)).await {
            Ok(Some(answer)) => answer,
            Ok(None) => return self.read_by_hints(id, part, speculation, tried).await,
            Err(error) => return Some(Err(error)),
        };
        if tried.contains(&committees) {
            return None;
        }
        self.last_committees.set(&committees);
        tried.push(committees.clone());
        let mut outcome: Option<Outcome> = None;
        for committee in committees.holding(Some(certified_in)) {
            let read = async {
                let begun = speculation.take_for(committee);
                if begun.is_none() {
                    self.locate_for_read(committee).await?;
                }
                self.read_from(committee, id, part, begun).await
            };
            if is_final(&mut outcome, read.await) {
                break;
            }
        }
        outcome
    }

    /// The committees and the epoch of the blob's certification, or `None` if the chain can't tell in time.
    async fn ask_chain(&self, id: BlobId) -> Result<Option<(Committees, Epoch)>, Error> {
        let Ok(chain) = self.chain() else { return Ok(None) };
        match timeout(CHAIN_TIMEOUT, committees_holding(chain, id)).await {
            Ok(Err(Error::Chain(ChainError::Unreachable { .. }))) | Err(_) => Ok(None),
            Ok(answer) => answer,
        }
    }

    /// Tries the committees that peers name, one after the other. A false one wastes only time.
    async fn read_by_hints(
        &self,
        id: BlobId,
        part: &Part,
        mut speculation: Speculation<'_>,
        tried: &mut Vec<Committees>,
    ) -> Option<Outcome> {
        let (is_first, mut answers) = (tried.is_empty(), self.directories(Vec::new()).await);
        let (mut failures, mut outcome) = (Vec::new(), None);
        while let Some(answer) = speculation.during(answers.recv()).await {
            match answer {
                Err(failure) => failures.push(failure),
                // One answer is enough to tell whether anything has changed.
                Ok(committees) if tried.contains(&committees) && !is_first => break,
                Ok(committees) if tried.contains(&committees) => {}
                Ok(committees) => {
                    for committee in committees.holding(None) {
                        self.dial_all(committee);
                        let begun = speculation.take_for(committee);
                        if is_final(&mut outcome, self.read_from(committee, id, part, begun).await)
                        {
                            self.last_committees.set(&committees);
                            return outcome;
                        }
                    }
                    tried.push(committees);
                }
            }
        }
        outcome.or_else(|| is_first.then_some(Err(Error::NoPeers(failures))))
    }

    /// Reads from one committee, and waits while a storage challenge has paused the blob. The first try may
    /// have `begun` already.
    ///
    /// This is no backon loop, since each pause follows from the time that has passed, slow tries included.
    async fn read_from(
        &self,
        committee: &Committee,
        id: BlobId,
        part: &Part,
        mut begun: Option<Attempt<'_>>,
    ) -> Outcome {
        let mut paused: Option<Instant> = None;
        loop {
            let tried = Instant::now();
            let result = match begun.take() {
                Some(attempt) => attempt.await,
                None => self.attempt(committee, id, part).await,
            };
            match result {
                Err(error)
                    if error.is_caused_by(committee, is_paused)
                        && paused.is_none_or(|since| tried < since + LONGEST_PAUSE) =>
                {
                    (self.progress)(Progress::Waiting);
                    let waited = paused.get_or_insert_with(Instant::now).elapsed();
                    sleep((waited / 32).clamp(RETRY.0, RETRY.1)).await;
                }
                found => return Ok((committee.shards(), found?)),
            }
        }
    }

    /// Makes one try to read from one committee, within the default deadline unless a timeout replaces that.
    fn attempt<'a>(&'a self, committee: &'a Committee, id: BlobId, part: &'a Part) -> Attempt<'a> {
        Box::pin(async move {
            let (mut client, received) = (self.clone(), Arc::new(AtomicU64::new(0)));
            client.network = self.network.counting_gathered(received.clone());
            tokio::select! {
                biased;
                result = client.read_part(committee, id, part) => result,
                after = deadline::passed(&received), if self.read_timeout.is_none() => {
                    Err(Error::TimedOut { id, after })
                }
            }
        })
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
