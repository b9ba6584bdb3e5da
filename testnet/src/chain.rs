//! The embedded chain: a JSON-RPC server over revm that keeps its state in redb.
//!
//! It runs the same bytecode as any other chain, under mainnet's limits. Every transaction gets a
//! block of its own at once, unless a block time is set. Every block is final, and only the newest
//! state is kept.

pub mod evm;
mod ledger;
mod miner;
pub mod rpc;

use std::{convert::Infallible, io, path::Path, sync::Arc, time::Duration};

use alloy::primitives::Address;
use axum::{Json, Router, extract::State, routing::post};
use floe_p2p::compute;
use serde_json::Value;
use tokio::{
    net::TcpListener,
    time::{MissedTickBehavior, interval},
};

use self::{ledger::Ledger, miner::Miner};
use crate::TestnetError;

/// After this many seconds with no transaction, the chain makes an empty block. Nodes take a head
/// that is a minute old for that of a stuck server.
const IDLE_SECONDS: u64 = 20;

/// A single-process EVM chain.
#[derive(Debug)]
pub struct EmbeddedChain {
    ledger: Ledger,
    block_time: Option<Duration>,
}

impl EmbeddedChain {
    /// Opens the chain in `file`, or creates one where `founder` has a billion eth.
    pub fn open(file: &Path, founder: Address) -> Result<Self, TestnetError> {
        let ledger = Ledger::open(file, evm::genesis(), founder);
        let ledger =
            ledger.map_err(|error| TestnetError::Io(file.to_owned(), io::Error::other(error)))?;
        Ok(Self { ledger, block_time: None })
    }

    /// Makes the contracts' draws repeatable, for tests. True block hashes vary with the clock and fees.
    /// With a seed, contracts see other hashes than JSON-RPC gives.
    #[must_use]
    pub fn seeded(mut self, seed: Option<u64>) -> Self {
        self.ledger.seed = seed;
        self
    }

    /// Makes blocks at this pace, each with the transactions that have arrived since the last.
    #[must_use]
    pub fn with_block_time(self, block_time: Option<Duration>) -> Self {
        Self { block_time: block_time.filter(|time| !time.is_zero()), ..self }
    }

    /// Answers JSON-RPC requests until the future is dropped.
    pub async fn serve(self, listener: TcpListener) -> io::Result<()> {
        let answer = async |State(miner): State<Arc<Miner>>, Json(request): Json<Value>| {
            Json(
                compute(move || {
                    rpc::answer(&request, &mut |method, params| {
                        rpc::dispatch(&miner, method, params)
                    })
                })
                .await,
            )
        };
        // An empty block would change the draws that a seed is meant to repeat.
        let makes_blocks = self.block_time.is_some() || self.ledger.seed.is_none();
        let miner = Arc::new(Miner::new(self.ledger, self.block_time.is_none()));
        let routes = Router::new().route("/", post(answer)).with_state(miner.clone());
        tokio::select! {
            served = axum::serve(listener, routes) => served,
            never = make_blocks(miner, self.block_time), if makes_blocks => match never {},
        }
    }
}

/// Makes a block at every tick of `block_time`, or with none, whenever the chain has been idle.
async fn make_blocks(miner: Arc<Miner>, block_time: Option<Duration>) -> Infallible {
    let mut ticks = interval(block_time.unwrap_or(Duration::from_secs(1)));
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let idle = if block_time.is_some() { 0 } else { IDLE_SECONDS };
    loop {
        ticks.tick().await;
        let miner = miner.clone();
        if let Err(error) = compute(move || miner.mine_if_idle_for(idle)).await {
            tracing::warn!(%error, "can't make a block");
        }
    }
}
