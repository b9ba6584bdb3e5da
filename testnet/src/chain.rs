//! The embedded chain: a JSON-RPC server over revm that keeps its state in redb.
//!
//! It runs the same bytecode as any other chain, under mainnet's limits. Every transaction gets a
//! block of its own at once, and every block is final. Only the newest state is kept.

mod evm;
mod ledger;
mod rpc;

use std::{convert::Infallible, io, path::Path, sync::Arc, time::Duration};

use alloy::primitives::Address;
use axum::{Json, Router, extract::State, routing::post};
use floe_p2p::compute;
use serde_json::Value;
use tokio::{net::TcpListener, time::sleep};

use self::{evm::Machine, ledger::Ledger};
use crate::TestnetError;

/// After this many seconds with no transaction, the chain makes an empty block. Nodes take a head
/// that is a minute old for that of a stuck server.
const IDLE_SECONDS: u64 = 20;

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
        // An empty block would change the draws that a seed is meant to repeat.
        let (is_seeded, machine) = (self.0.seed.is_some(), Arc::new(Machine::new(self.0)));
        let routes = Router::new().route("/", post(answer)).with_state(machine.clone());
        tokio::select! {
            served = axum::serve(listener, routes) => served,
            never = mine_when_idle(machine), if !is_seeded => match never {},
        }
    }
}

async fn mine_when_idle(machine: Arc<Machine>) -> Infallible {
    loop {
        let machine = machine.clone();
        if let Err(error) = compute(move || machine.mine_if_idle_for(IDLE_SECONDS)).await {
            tracing::warn!(%error, "can't make an empty block");
        }
        sleep(Duration::from_secs(1)).await;
    }
}
