//! The embedded chain: a JSON-RPC server over revm that keeps its state in redb.
//!
//! It runs the same bytecode as any other chain, under mainnet's limits. Every transaction gets a
//! block of its own at once, and every block is final. Only the newest state is kept.

mod evm;
mod ledger;
mod rpc;

use std::{io, path::Path, sync::Arc};

use alloy::primitives::Address;
use axum::{Json, Router, extract::State, routing::post};
use floe_p2p::compute;
use serde_json::Value;
use tokio::net::TcpListener;

use self::{evm::Machine, ledger::Ledger};
use crate::TestnetError;

/// A single-process EVM chain.
#[derive(Debug)]
pub struct EmbeddedChain(Ledger);

impl EmbeddedChain {
    /// Opens the chain in `file`, or creates one where `founder` has a billion eth.
    pub fn open(file: &Path, founder: Address) -> Result<Self, TestnetError> {
        let ledger = Ledger::open(file, evm::genesis(), founder);
        ledger.map(Self).map_err(|error| TestnetError::Io(file.to_owned(), io::Error::other(error)))
    }

    /// Makes the contracts' draws repeatable, for tests. True block hashes vary with the clock and fees.
    /// With a seed, contracts see other hashes than JSON-RPC gives.
    #[must_use]
    pub fn seeded(mut self, seed: Option<u64>) -> Self {
        self.0.seed = seed;
        self
    }

    /// Answers JSON-RPC requests until the future is dropped.
    pub async fn serve(self, listener: TcpListener) -> io::Result<()> {
        let answer = async |State(machine): State<Arc<Machine>>, Json(request): Json<Value>| {
            Json(compute(move || rpc::answer(&machine, request)).await)
        };
        let machine = Arc::new(Machine::new(self.0));
        axum::serve(listener, Router::new().route("/", post(answer)).with_state(machine)).await
    }
}
