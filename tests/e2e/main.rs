//! End-to-end tests: the real binary, real node processes and the real contracts.

mod anvil;
mod challenges;
mod contract;
mod disks;
mod garbage;
mod handover;
mod harness;
mod healing;
mod inconsistency;
mod inputs;
mod money;
mod nodes;
mod outages;
mod proxy;
mod reads;
mod refusals;
mod resources;
mod rounds;
mod staking;
mod testnets;
mod world;
mod writer;
mod writes;
