//! What `upkeep` has found, for people and for programs.

use std::collections::BTreeMap;

use floe_chain::{BlobState, format_amount};
use floe_codec::{AnyId, BlobId};
use floe_light::{Audit, NodeAudit, Stored};
use floe_proto::{Epoch, PeerId};
use serde_json::{Value, json};

use crate::{
    commands::Outcome,
    failure::{Failure, Kind},
    report::{Report, plain, print_line, size},
};

const COUNTS: [&str; 5] = ["proven", "missing", "refuted", "unreachable", "restored"];

/// What was found of one file. Counts are sums over its distinct blobs.
pub(super) struct Findings {
    path: String,
    /// This is `None` if the file could not be read.
    pub(super) id: Option<AnyId>,
    /// Its blobs, in the order in which they were read.
    pub(super) blobs: Vec<BlobId>,
    pub(super) audits: BTreeMap<BlobId, Audit>,
    pub(super) renewed: Option<Stored>,
    /// The bytes sent and received.
    pub(super) traffic: [u64; 2],
    pub(super) failure: Option<Failure>,
}

fn counts<'a>(nodes: impl IntoIterator<Item = &'a NodeAudit>) -> [usize; 5] {
    nodes.into_iter().fold([0; 5], |sums, node| {
        let own = [node.proven, node.missing, node.refuted, node.unreachable, node.restored];
        std::array::from_fn(|at| sums[at] + own[at])
    })
}

fn with_counts(mut object: Value, counts: [usize; 5]) -> Value {
    COUNTS
        .iter()
        .zip(counts)
        .for_each(|(name, count)| object[format!("shards_{name}")] = count.into());
    object
}

impl Findings {
    pub(super) fn new(path: String) -> Self {
        Self {
            path,
            id: None,
            blobs: Vec::new(),
            audits: BTreeMap::new(),
            renewed: None,
            traffic: [0; 2],
            failure: None,
        }
    }

    /// The state of the first blob that is not certified, starting with the one that the ID names.
    fn state(&self) -> Option<BlobState> {
        let root = self.audits.get(&self.id.as_ref()?.blob())?;
        let mut states =
            [root].into_iter().chain(self.audits.values()).map(|audit| audit.chain.state);
        Some(states.find(|state| *state != BlobState::Certified).unwrap_or(BlobState::Certified))
    }

    fn worst(&self) -> Option<&Audit> {
        self.audits.values().min_by_key(|audit| audit.held()).filter(|_| self.id.is_some())
    }

    fn nodes(&self) -> BTreeMap<PeerId, Vec<&NodeAudit>> {
        let mut nodes: BTreeMap<PeerId, Vec<&NodeAudit>> = BTreeMap::new();
        self.audits
            .values()
            .flat_map(|audit| &audit.nodes)
            .for_each(|node| nodes.entry(node.peer).or_default().push(node));
        nodes
    }

    /// The shards of a blob that is not certified are all missing.
    fn totals(&self) -> (usize, [usize; 5]) {
        let mut totals = counts(self.audits.values().flat_map(|audit| &audit.nodes));
        let absent = self.audits.values().filter(|audit| audit.nodes.is_empty());
        totals[1] += absent.map(|audit| audit.shards.get()).sum::<usize>();
        (self.audits.values().map(|audit| audit.shards.get()).sum(), totals)
    }

    fn end_epoch(&self) -> Option<u32> {
        let ends = self.audits.values().map(|audit| audit.chain.end_epoch).min().flatten();
        self.renewed.map(|stored| stored.end_epoch).max(ends).map(|end| end.0)
    }

    /// The end of its term, if it is stored.
    pub(super) fn live_until(&self) -> Option<Epoch> {
        self.end_epoch().filter(|_| self.state() == Some(BlobState::Certified)).map(Epoch)
    }

    /// Why the file is still at risk.
    fn risk(&self) -> Option<Failure> {
        let (kind, problem) = match self.state()? {
            BlobState::Certified => {
                let worst = self.worst().filter(|audit| audit.is_at_risk())?;
                let (held, needed) = (worst.held(), worst.shards.quorum());
                let [_, missing, .., restored] = counts(&worst.nodes);
                let can_repair = missing > 0
                    && restored == 0
                    && worst.nodes.iter().all(|node| node.missing == 0 || node.error.is_none());
                let advice = if can_repair {
                    "repair it without --dry-run, or try again later"
                } else {
                    "try again when more nodes are up"
                };
                (
                    Kind::Unavailable,
                    format!("is at risk, with {held} shards proven and {needed} needed; {advice}"),
                )
            }
            BlobState::Invalid => {
                (Kind::InvalidBlob, "is marked invalid; it can't be stored again".into())
            }
            BlobState::Expired => {
                (Kind::NotFound, "has expired; give --epochs to store it again".into())
            }
            BlobState::Deleted => (
                Kind::NotFound,
                "is not stored, as it was deleted; store it again if you need it".into(),
            ),
            BlobState::Registered => (
                Kind::NotFound,
                "is not stored, as its upload never finished; store it again".into(),
            ),
            _ => (
                Kind::NotFound,
                "is not stored with this content; check that it has not changed, or store it"
                    .into(),
            ),
        };
        Some(Failure::new(kind, format_args!("{} {problem}", self.path)))
    }

    fn problem(&self) -> Option<Failure> {
        self.failure.clone().or_else(|| self.risk())
    }

    fn to_json(&self) -> Value {
        let node = |(peer, audits): (PeerId, Vec<&NodeAudit>)| {
            let error =
                audits.iter().find_map(|audit| audit.error.as_ref()).map(ToString::to_string);
            with_counts(json!({ "peer_id": peer.to_string(), "error": error }), counts(audits))
        };
        let (shards, totals) = self.totals();
        let facts = json!({
            "path": self.path,
            "id": self.id.as_ref().map(ToString::to_string),
            "state": self.state().map(|state| state.to_string()),
            "at_risk": self.id.is_none() || self.risk().is_some(),
            "margin": self.worst().map(Audit::margin),
            "end_epoch": self.end_epoch(),
            "cost": self.renewed.map(|stored| stored.cost).unwrap_or_default().to_string(),
            "bytes_sent": self.traffic[0],
            "bytes_received": self.traffic[1],
            "error": self.problem().as_ref().map(Failure::to_json),
            "nodes": self.nodes().into_iter().map(node).collect::<Value>(),
            "shards": shards,
        });
        with_counts(facts, totals)
    }

    fn to_text(&self) -> String {
        let (Some(id), Some(state), Some(worst)) = (&self.id, self.state(), self.worst()) else {
            return self.problem().map(|problem| problem.to_string()).unwrap_or_default();
        };
        let mut lines = vec![format!("{id}  {}", plain(&self.path))];
        if state == BlobState::Certified {
            let (shards, [proven, missing, _, unreachable, restored]) = self.totals();
            lines.push(format!("  {proven} of {shards} shards proven, {missing} missing, {unreachable} unreachable; {restored} restored"));
            let margin = match worst.margin() {
                short @ ..0 => format!("{} shards short of what a read needs", -short),
                margin => format!("{margin} more can be lost before it can't be read"),
            };
            let paid = self
                .renewed
                .map(|stored| format!(" for {}", format_amount(stored.cost)))
                .unwrap_or_default();
            let (end, sent) = (self.end_epoch().unwrap_or_default(), size(self.traffic[0]));
            lines.push(format!("  {margin}; kept until epoch {end}{paid}; sent {sent}"));
        }
        for (peer, audits) in self.nodes() {
            let error = audits.iter().find_map(|audit| audit.error.as_ref());
            let [_, missing, refuted, _, restored] = counts(audits);
            lines.extend(
                (refuted > 0).then(|| format!("  {peer} gave wrong proofs for {refuted} shards")),
            );
            match error {
                Some(error) => lines.push(format!("  {peer} {error}")),
                None if restored < missing => {
                    lines.push(format!("  {peer} lacks {} shards", missing - restored))
                }
                None => {}
            }
        }
        lines.extend(self.problem().map(|problem| format!("  {problem}")));
        lines.join("\n")
    }
}

/// Reports all files. If any has a problem, the command fails with the error of the first such file.
pub(super) fn report(found: &[Findings], is_json: bool) -> Outcome {
    if !is_json {
        found.iter().try_for_each(|file| print_line(file.to_text()))?;
    }
    let files: Value = found.iter().map(Findings::to_json).collect();
    match found.iter().find_map(Findings::problem) {
        Some(problem) => Err(problem.with("files", files)),
        None => Ok(Report::new(files, "")),
    }
}
