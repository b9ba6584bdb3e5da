//! The state machines of a challenge, on a model of the contract.

mod coin;
mod epochs;
mod findings;
mod model;
mod rounds;
mod sampling;
mod simulation;
