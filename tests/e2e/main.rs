//! End-to-end tests: the real binary, real node processes and the real contracts.

mod contract;
mod disks;
mod garbage;
mod harness;
mod healing;
mod inconsistency;
mod inputs;
mod nodes;
mod proxy;
mod reads;
mod refusals;
mod testnets;
mod writer;
mod writes;
