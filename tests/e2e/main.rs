//! End-to-end tests: the real binary, real node processes and the real contracts.

mod contract;
mod disks;
mod garbage;
mod handover;
mod harness;
mod healing;
mod inconsistency;
mod inputs;
mod nodes;
mod proxy;
mod reads;
mod refusals;
mod staking;
mod testnets;
mod world;
mod writer;
mod writes;
