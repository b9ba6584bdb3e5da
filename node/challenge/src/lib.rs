//! Storage challenges: the state machines that a node runs, with no I/O and no clock of their own.
//!
//! The `Participant`s of a committee set up a threshold key through the chain. When a round starts, each stops
//! serving and reveals its shares of a signature under that key. That signature is the `Coin`, which picks each
//! member's blobs. A member shows the others its slivers of those, as a `Probe` says, while the others' `Gate`s
//! keep it from fetching what it has not stored.
//!
//! | | One round in an epoch, on the chain | Several, among the members |
//! |---|---|---|
//! | The blobs | `Sample` | `Ranking` |
//! | They are served again | when the member has passed | when `Commitments` has its evidence fixed |
//! | The result | a transaction of each member | a `Tally`, whose list is one transaction |
//!
//! The committee also checks insured storage. Its decisions on that follow from the `Reports` of a quorum.
//!
//! It assumes that members with at most `f` shards lie, and that honest clocks agree as far as the timetable
//! asks. Its safety assumes nothing of message delays. Calls do heavy arithmetic, and block.
//!
//! This crate is a part of the `floe` program, and has no API of its own.

mod coin;
mod commitments;
mod dealing;
mod due;
mod findings;
mod gate;
mod participant;
mod probe;
mod ranking;
mod rng;
mod sample;
mod tally;

#[doc(hidden)]
pub use self::{
    coin::{Coin, CoinKey, CoinProof, CoinScheme, Combiner, collectors},
    commitments::{Commitments, Manifest},
    due::healed_before,
    findings::{Agreed, MAX_ENTRIES, Reports, coin_id, sign_report},
    gate::{Gate, Stage},
    participant::{Duty, Participant},
    probe::Probe,
    ranking::{Population, Ranking, Standing},
    sample::Sample,
    tally::{Review, Tally},
};
