//! Storage challenges: the state machines that a node runs, with no I/O and no clock of their own.
//!
//! In each epoch the committee sets up a threshold key through the chain. When the round opens,
//! every `Participant` stops serving and reveals its shares of a signature under that key. That
//! signature is the `Coin`, which picks each member's `Sample` of blobs. A member shows the others
//! its slivers of those blobs, while the others' `Gate`s keep it from fetching what it has not
//! stored.
//!
//! It assumes that members with at most `f` shards lie, and that honest clocks are within the
//! timetable's margin of the chain's. It assumes nothing of message delays. Calls do heavy
//! arithmetic, and block.
//!
//! This crate is a part of the `floe` program, and has no API of its own.

mod coin;
mod dealing;
mod gate;
mod participant;
mod probe;
mod rng;
mod sample;

#[doc(hidden)]
pub use self::{
    coin::Coin,
    gate::{Gate, Stage},
    participant::{Duty, Participant},
    probe::Probe,
    sample::Sample,
};
