//! What can go wrong between Floe and the chain.

use floe_proto::{Address, U256, wire::Malformed};

use crate::format_amount;

/// A call or a transaction failed.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum ChainError {
    /// No server gave a usable answer. No transaction is under way.
    #[error("the chain at {endpoint} does not answer ({cause}); {}", advice(cause))]
    Unreachable {
        /// The servers, without paths or passwords.
        endpoint: String,
        /// What happened.
        cause: String,
    },
    /// A transaction was sent, and may or may not take effect.
    #[error(
        "transaction {transaction} was sent, but {cause}; see whether it took effect before you try again"
    )]
    Unsettled {
        /// The hash of its newest version.
        transaction: String,
        /// Why its outcome is unknown.
        cause: String,
    },
    /// The chain can't run the contracts.
    #[error("the chain lacks the BLS12-381 precompiles of EIP-2537; choose another chain")]
    NoPrecompiles,
    /// The chain has no Floe contract at this address.
    #[error("the chain has no Floe contract at {0}; check `contract` in the network file")]
    NoContract(Address),
    /// The first committee has not been seated.
    #[error("the network has no committee yet; try again once its founder has started it")]
    NotStarted,
    /// Nothing can be read as of a final block yet. Only nodes ask for that.
    #[doc(hidden)]
    #[error("no block with the answer is final yet; try again later")]
    NotFinal,
    /// The servers don't say which blocks are final.
    #[doc(hidden)]
    #[error("the chain names no final block; set `final_depth` in the network file")]
    NoFinalBlock,
    /// The wallet can't pay. Nothing was sent.
    #[error(
        "wallet {wallet} holds {} and needs {}; send it funds, and try again",
        format_amount(*balance),
        format_amount(*needed)
    )]
    InsufficientFunds {
        /// The wallet.
        wallet: Address,
        /// What it holds.
        balance: U256,
        /// The payment and the most that gas may cost.
        needed: U256,
    },
    /// A payment would go over the limit that the caller has set. It was not sent.
    #[error(
        "the cost of {} is above the limit of {}, so {}; raise the limit, or pay for less",
        format_amount(*cost),
        format_amount(*limit),
        what_was_paid(*paid)
    )]
    OverBudget {
        /// What would have been paid in all, with this payment.
        cost: U256,
        /// The limit.
        limit: U256,
        /// What earlier transactions have paid within the limit.
        paid: U256,
    },
    /// The network's contracts are too old for this.
    #[error(
        "this network has version 1 of the contracts, which has no {feature}; use a network of version 2"
    )]
    Unsupported {
        /// What they lack.
        feature: &'static str,
    },
    /// The contract reverted, and changed nothing. The text is for people; programs use
    /// [`Self::revert`].
    #[error("the contract refused: {0}")]
    Reverted(String),
    /// The endpoint understood the request and turned it down.
    #[error("the chain turned down the request: {0}")]
    Rejected(String),
    /// The contract's answer makes no sense.
    #[error("the chain returned a {0}")]
    Malformed(#[from] Malformed),
}

fn what_was_paid(paid: U256) -> String {
    match paid.is_zero() {
        true => "nothing was paid".into(),
        false => format!("it has stopped after paying {}", format_amount(paid)),
    }
}

/// What to do about an unreachable server. One that answers with HTTP 4xx is running, and has
/// refused this user.
fn advice(cause: &str) -> &'static str {
    match cause.starts_with("HTTP 4") {
        true => "check the URL, its API key and its quota, or add another server to `chain_rpc`",
        false => "check that it runs, and try again",
    }
}

impl ChainError {
    /// Whether the same call may succeed later with nothing changed.
    pub fn is_transient(&self) -> bool {
        matches!(
            self,
            Self::Unreachable { .. } | Self::Unsettled { .. } | Self::NotStarted | Self::NotFinal
        )
    }
}
