//! The state machines of a challenge, on a model of the contract.

mod coin;
mod model;
mod sampling;
mod simulation;
