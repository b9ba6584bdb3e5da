//! End-to-end tests: the real binary, real node processes and the real contracts.

mod contract;
mod harness;
mod inputs;
mod nodes;
mod proxy;
mod reads;
mod refusals;
mod testnets;
mod writes;
