//! What can go wrong with a peer.

use floe_codec::{SpillError, VerifyError};
use floe_proto::{
    Multiaddr,
    wire::{Malformed, Reason, Refusal},
};

/// One exchange with one peer failed. The message is worded to follow the peer's name.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum PeerError {
    /// Nobody has said where the peer listens.
    #[error("has no known address")]
    NoAddress,
    /// No connection could be made.
    #[error("can't be reached")]
    Unreachable,
    /// The peer made no progress for too long.
    #[error("does not answer")]
    Silent,
    /// The stream ended early.
    #[error("broke off")]
    Closed,
    /// The peer announced a frame above the limit.
    #[error("sent a frame that is too large")]
    TooLarge,
    /// The peer does not follow the protocol.
    #[error("sent a {0}")]
    Malformed(
        #[doc(hidden)]
        #[from]
        Malformed,
    ),
    /// What the peer sent is not part of the blob.
    #[error("sent wrong data ({0})")]
    Wrong(#[from] VerifyError),
    /// The peer refused the request.
    #[error("refused ({0})")]
    Refused(#[doc(hidden)] Refusal),
    /// A temporary file on this machine failed, so the peer is not at fault.
    #[error("was broken off, as {0}")]
    Spill(#[from] SpillError),
}

impl PeerError {
    /// The peer's reason, if it refused.
    #[doc(hidden)]
    pub fn reason(&self) -> Option<Reason> {
        match self {
            Self::Refused(refusal) => Some(refusal.reason()),
            _ => None,
        }
    }

    /// Whether the peer has answered with a refusal. Whatever reason it gives for withholding one kind
    /// of sliver, it may still serve the other kind.
    #[doc(hidden)]
    pub fn is_withheld(&self) -> bool {
        self.reason().is_some()
    }
}

/// A node can't use its address.
#[derive(Debug, thiserror::Error)]
#[error("can't listen on {address}: {cause}")]
#[non_exhaustive]
pub struct ListenError {
    /// The address.
    pub address: Multiaddr,
    /// Why it can't be used.
    pub cause: String,
}
