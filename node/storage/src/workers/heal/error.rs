//! Why a blob was not healed, and when to try again.

use std::time::Duration;

use floe_chain::ChainError;
use floe_codec::GeometryError;
use floe_p2p::Shortfall;
use floe_proto::{Committee, wire::Reason};

use crate::store::DbError;

/// The longest pause, in seconds, after an attempt that downloaded nothing and after any other.
const LONGEST_PAUSES: (u64, u64) = (16, 600);

#[derive(Debug, thiserror::Error)]
pub(super) enum HealError {
    #[error("its writer is still sending it")]
    Uploading,
    #[error("a storage challenge has paused it")]
    Paused,
    #[error("the index does not show it as certified")]
    NotIndexed,
    #[error("only {held} shards that can be reached hold it, and {needed} are needed")]
    Scarce { held: usize, needed: usize },
    #[error("the other nodes have too few {what}{detail}")]
    Short { what: &'static str, detail: String },
    #[error("it is encoded inconsistently, but only {0} shards have attested to that")]
    Unattested(usize),
    #[error("its slivers were damaged or dropped meanwhile")]
    Changed,
    #[error("the node has a bug; its log says where")]
    Panicked,
    #[error(transparent)]
    Chain(#[from] ChainError),
    #[error(transparent)]
    Length(#[from] GeometryError),
    #[error(transparent)]
    Db(#[from] DbError),
}

impl HealError {
    /// The error for too few answers. It names one of the nodes that failed, if any did.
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

    /// Whether it is part of normal operation, and not worth telling the operator.
    pub(super) fn is_routine(&self) -> bool {
        matches!(self, Self::Uploading | Self::Paused | Self::NotIndexed)
    }

    /// How long a job waits that has been put off `waits` times before. The count is kept in the queue,
    /// so that it outlives the process.
    pub(super) fn pause(&self, waits: u8) -> Duration {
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
        let pauses = |error: HealError| [0, 1, 5, 255].map(|waits| error.pause(waits).as_secs());
        assert_eq!(pauses(HealError::Unattested(1)), [1, 2, 32, 600]);
        assert_eq!(pauses(DbError::Full.into()), [1, 2, 16, 16]);
    }
}
