//! Why a blob was not healed or shown, and when to try again.

use std::time::Duration;

use floe_chain::ChainError;
use floe_codec::{BlobId, GeometryError};
use floe_p2p::Shortfall;
use floe_proto::{Committee, wire::Reason};

use crate::{
    context::Context,
    db::DbError,
    store::{Job, Place},
};

/// The longest pause, in seconds, after an attempt that downloaded nothing and after any other.
const LONGEST_PAUSES: (u64, u64) = (16, 600);

#[derive(Debug, thiserror::Error)]
pub(crate) enum Setback {
    #[error("its writer is still sending it")]
    Uploading,
    #[error("a storage challenge has paused it")]
    Paused,
    #[error("it lacks slivers of {0}")]
    Lacking(BlobId),
    #[error("only {held} shards that can be reached hold it, and {needed} are needed")]
    Scarce { held: usize, needed: usize },
    #[error("the other nodes have too few {what}{detail}")]
    Short { what: &'static str, detail: String },
    #[error("it is encoded inconsistently, but only {0} shards have attested to that")]
    Unattested(usize),
    #[error("its slivers were damaged or dropped meanwhile")]
    Overtaken,
    #[error("the node has a bug; its log says where")]
    Panicked,
    #[error(transparent)]
    Chain(#[from] ChainError),
    #[error(transparent)]
    Length(#[from] GeometryError),
    #[error(transparent)]
    Db(#[from] DbError),
}

impl Setback {
    /// Names one of the nodes that failed, if any did.
    pub(super) fn short(what: &'static str, committee: &Committee, shortfall: &Shortfall) -> Self {
        if committee.weight(
            shortfall
                .failures
                .iter()
                .filter(|(_, error)| error.reason() == Some(Reason::Paused))
                .map(|(seat, _)| *seat),
        ) > committee.shards().faulty()
        {
            return Self::Paused;
        }
        let failure = shortfall.failures.iter().next();
        let detail = failure.map(|(seat, error)| format!(": {} {error}", committee.peer_id(*seat)));
        Self::Short { what, detail: detail.unwrap_or_default() }
    }

    /// Reports it, and returns the job that tries again.
    pub(super) fn put_off(self, context: &Context, job: Job) -> Job {
        if !matches!(self, Self::Uploading | Self::Paused) {
            context.tally.note_error(format_args!("can't heal {} yet: {self}", job.id));
        }
        Job {
            id: job.id,
            place: Place::due_in(self.pause(job.waits)),
            waits: job.waits.saturating_add(1),
            misses: job.misses.saturating_add(matches!(self, Self::Short { .. }).into()),
        }
    }

    fn pause(&self, waits: u8) -> Duration {
        let longest = match self {
            Self::Uploading | Self::Paused | Self::Scarce { .. } | Self::Db(DbError::Full) => {
                LONGEST_PAUSES.0
            }
            _ => LONGEST_PAUSES.1,
        };
        Duration::from_secs(2_u64.saturating_pow(waits.into()).min(longest))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_double_and_stay_short_where_trying_is_cheap() {
        let pauses = |setback: Setback| [0, 1, 5, 255].map(|waits| setback.pause(waits).as_secs());
        assert_eq!(pauses(Setback::Unattested(1)), [1, 2, 32, 600]);
        assert_eq!(pauses(DbError::Full.into()), [1, 2, 16, 16]);
    }
}
