//! End-to-end tests: the real binary, real node processes and the real contracts.

mod anvil;
mod challenges;
mod contract;
mod disks;
mod garbage;
mod gateway;
mod handover;
mod harness;
mod healing;
mod inconsistency;
mod inputs;
mod large;
mod money;
mod nodes;
mod outages;
mod parts;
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
