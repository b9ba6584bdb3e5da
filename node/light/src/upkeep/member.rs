//! Auditing one member: a challenge, narrowing down a wrong answer, sending what is lost, and a second audit.

use std::{sync::Arc, time::Duration};

use floe_codec::{Axis, BlobId, Content, Encoding, PairHeader, ShardIndex, SpillError};
use floe_p2p::{PeerError, compute};
use floe_proto::{
    Committee, Seat,
    audit::{Challenge, Finding, Nonce, Proof},
    wire::{self, Malformed},
};
use futures::{StreamExt as _, stream};
use tokio::time::timeout;

use super::NodeAudit;
use crate::{
    Client,
    retry::retry,
    upload::{SendProgress, body_of, prepare_body},
};

/// After a wrong answer, the records are challenged again in this many groups. The records of the groups
/// that are still wrong are then challenged one by one.
const GROUPS: usize = 256;
/// A node gets this long, plus a second for each blob, plus the time for the bytes at one of the rates below.
const BASE_TIMEOUT: Duration = Duration::from_secs(30);
/// The slowest rate at which a node may read its disk for an audit, in bytes a second.
const MIN_AUDIT_RATE: u64 = 1 << 20;
/// The slowest rate at which it may receive slivers.
const MIN_RECEIVE_RATE: u64 = 32 << 10;
/// The blobs that one node is sent at a time.
const CONCURRENT_SENDS: usize = 4;

/// A blob with the header of every pair.
pub(super) struct Original {
    blob: Encoding,
    headers: Vec<PairHeader>,
}

impl Original {
    pub(super) fn new(blob: Encoding) -> Self {
        Self { headers: blob.metadata().headers(blob.metadata().layout().shards().pairs()), blob }
    }

    fn prove(&self, nonce: Nonce, shard: ShardIndex) -> Result<Proof, SpillError> {
        let (id, shards) = (self.blob.id(), self.blob.metadata().layout().shards());
        let pair = shards.pair_on(&id, shard);
        let [secondary, primary] = [Axis::Secondary, Axis::Primary]
            .map(|axis| self.blob.sliver(axis, pair).data().clone());
        let record = Content::from_iter([
            secondary,
            self.headers[usize::from(pair.0)].bytes().clone().into(),
            primary,
        ]);
        nonce.prove((id, shard), record.chunks(1 << 20).map(|chunk| chunk.to_bytes()))
    }
}

/// A blob's place in the batch, and a shard.
type Record = (usize, ShardIndex);

pub(super) struct MemberAudit<'a> {
    pub(super) client: &'a Client,
    pub(super) committee: &'a Committee,
    pub(super) seat: Seat,
    pub(super) originals: &'a Arc<[Original]>,
    pub(super) sent: &'a Arc<SendProgress>,
}

impl MemberAudit<'_> {
    /// Returns what the member has shown of each blob.
    pub(super) async fn run(self, repairs: bool) -> Result<Vec<NodeAudit>, SpillError> {
        let (peer, own) = (self.committee.peer_id(self.seat), self.committee.shards_of(self.seat));
        let blank = NodeAudit {
            peer,
            proven: 0,
            missing: 0,
            refuted: 0,
            restored: 0,
            unreachable: 0,
            error: None,
        };
        let mut found = vec![blank.clone(); self.originals.len()];
        let all: Vec<Record> =
            (0..found.len()).flat_map(|blob| own.iter().map(move |shard| (blob, *shard))).collect();
        let findings = match self.examine(&all).await {
            Ok(findings) => findings,
            Err(PeerError::Spill(error)) => return Err(error),
            Err(error) => {
                return Ok(vec![
                    NodeAudit::unanswered(self.committee, self.seat, error);
                    found.len()
                ]);
            }
        };
        let mut lost: Vec<Record> = Vec::new();
        for (record, finding) in all.into_iter().zip(findings) {
            let counts = &mut found[record.0];
            counts.proven += usize::from(finding == Finding::Proven);
            counts.missing += usize::from(finding != Finding::Proven);
            counts.refuted += usize::from(finding == Finding::Suspect);
            lost.extend((finding != Finding::Proven).then_some(record));
        }
        if repairs {
            self.restore(lost, &mut found).await;
        }
        Ok(found)
    }

    /// Sends the lost slivers, and audits them again, since a node may claim to have taken what it has not.
    async fn restore(&self, mut lost: Vec<Record>, found: &mut [NodeAudit]) {
        lost.iter().for_each(|(blob, _)| found[*blob].error = Some(PeerError::Silent));
        let sendings = Vec::from_iter(lost.chunk_by(|a, b| a.0 == b.0).map(|run| self.send(run)));
        let sending = async {
            let mut outcomes = stream::iter(sendings).buffer_unordered(CONCURRENT_SENDS);
            while let Some((blob, outcome)) = outcomes.next().await {
                found[blob].error = outcome.err();
                // The node is down, so each further blob would only run into the same timeout.
                if matches!(found[blob].error, Some(PeerError::Silent | PeerError::Unreachable)) {
                    break;
                }
            }
        };
        let _ = timeout(self.time_limit(&lost, MIN_RECEIVE_RATE), sending).await;
        lost.retain(|(blob, _)| found[*blob].error.is_none());
        match self.examine(&lost).await {
            Ok(findings) => {
                let proven =
                    lost.iter().zip(findings).filter(|(_, finding)| *finding == Finding::Proven);
                proven.for_each(|((blob, _), _)| found[*blob].restored += 1);
            }
            Err(error) => {
                lost.iter().for_each(|(blob, _)| found[*blob].error = Some(error.clone()))
            }
        }
    }

    fn time_limit(&self, records: &[Record], bytes_per_second: u64) -> Duration {
        let len =
            |(blob, _): &Record| self.originals[*blob].blob.metadata().layout().pair_len() as u64;
        let blobs = records.chunk_by(|a, b| a.0 == b.0).count() as u64;
        BASE_TIMEOUT
            + Duration::from_secs(blobs + records.iter().map(len).sum::<u64>() / bytes_per_second)
    }

    /// Sends records of one blob.
    async fn send(&self, records: &[Record]) -> (usize, Result<(), PeerError>) {
        let (blob, shards) = (&self.originals[records[0].0].blob, self.committee.shards());
        let lost: Vec<ShardIndex> = records.iter().map(|(_, shard)| *shard).collect();
        let offer = wire::Repair {
            blob_id: wire::blob_id_bytes(blob.id()),
            hashes: blob.metadata().hashes().clone(),
            shards: wire::shard_set_bytes(shards, &lost),
        };
        let body = |wanted: &[ShardIndex]| {
            let was_offered = wanted.iter().all(|shard| lost.binary_search(shard).is_ok());
            let body = was_offered.then(|| body_of(blob, wanted, false));
            body.inspect(|body| self.sent.expect(body)).ok_or(Malformed("set of shards"))
        };
        let _plan = blob.plan_reads(&lost);
        if let Err(error) = prepare_body(blob, &lost).await {
            return (records[0].0, Err(error.into()));
        }
        let (network, peer) = (&self.client.network, self.committee.peer_id(self.seat));
        let attempt =
            || network.repair(peer, shards, offer.clone(), body, self.sent.reporter(self.client));
        (records[0].0, retry(attempt).await)
    }

    /// Challenges the node for these records under a new nonce. A record that is still suspect in the
    /// result has a wrong proof.
    async fn examine(&self, records: &[Record]) -> Result<Vec<Finding>, PeerError> {
        if records.is_empty() {
            return Ok(Vec::new());
        }
        let nonce = Nonce::committing_to(&rand::random());
        let (originals, wanted) = (self.originals.clone(), records.to_vec());
        let plan = |run: &[Record]| {
            originals[run[0].0]
                .blob
                .plan_reads(&Vec::from_iter(run.iter().map(|(_, shard)| *shard)))
        };
        let _plans = Vec::from_iter(records.chunk_by(|a, b| a.0 == b.0).map(plan));
        let prove = move || {
            wanted.iter().map(|(blob, shard)| originals[*blob].prove(nonce, *shard)).collect()
        };
        let (answer, cache): (_, Result<Vec<Proof>, SpillError>) =
            tokio::join!(self.ask(nonce, records, 1), compute(prove));
        let ((challenge, answer), cache, node) =
            (answer?, cache?, self.committee.member(self.seat).peer);
        let mut findings =
            challenge.judge(&answer, self.committee, node, |record| cache[record])?;

        let mut is_exact = records.len() == 1;
        for (groups, most) in [(GROUPS, usize::MAX), (Challenge::MAX_GROUPS, Challenge::MAX_GROUPS)]
        {
            let suspects = Vec::from_iter(
                (0..records.len()).filter(|at| findings[*at] == Finding::Suspect && !is_exact),
            );
            is_exact = suspects.len() <= groups;
            for some in suspects.chunks(most) {
                let asked: Vec<Record> = some.iter().map(|at| records[*at]).collect();
                let (challenge, answer) = self.ask(nonce, &asked, groups).await?;
                let judged =
                    challenge.judge(&answer, self.committee, node, |record| cache[some[record]])?;
                some.iter().zip(judged).for_each(|(at, finding)| findings[*at] = finding);
            }
        }
        Ok(findings)
    }

    async fn ask(
        &self,
        nonce: Nonce,
        records: &[Record],
        groups: usize,
    ) -> Result<(Challenge, wire::AuditAnswer), PeerError> {
        let blob = |index: &usize| &self.originals[*index].blob;
        let named: Vec<(BlobId, ShardIndex)> =
            records.iter().map(|(index, shard)| (blob(index).id(), *shard)).collect();
        let challenge =
            Challenge::new(nonce, &named, groups).expect("a batch fits in one challenge");
        let node = self.committee.member(self.seat).peer;
        let sign =
            |salt: [u8; 32]| challenge.sign(&self.client.identity, self.committee, node, salt);
        let asking = retry(|| self.client.network.audit(node.peer_id(), sign));
        let answer = timeout(self.time_limit(records, MIN_AUDIT_RATE), asking).await;
        Ok((challenge.clone(), answer.map_err(|_| PeerError::Silent)??))
    }
}
