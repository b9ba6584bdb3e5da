//! The controls that only a development chain has.

use floe_chain::{Chain, ChainError};

/// What the embedded chain, anvil and Hardhat can do beside what any chain can.
pub trait DevChain {
    /// Moves the chain's clock on, and makes a block with the new time.
    fn pass_time(&self, seconds: u64) -> impl Future<Output = Result<(), ChainError>> + Send;
}

impl DevChain for Chain {
    async fn pass_time(&self, seconds: u64) -> Result<(), ChainError> {
        self.call_method("evm_increaseTime", vec![seconds]).await?;
        self.call_method("evm_mine", Vec::new()).await
    }
}
