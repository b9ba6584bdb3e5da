//! Why a client's call failed.

use std::{fmt, time::Duration};

use floe_chain::{BlobState, BlobStatus, ChainError, QualifiedName, insurance::FileId};
use floe_codec::{AnyId, BlobId, EncodeError, GeometryError, SpillError, quilt::QuiltError};
use floe_p2p::PeerError;
use floe_proto::{
    Committee, Epoch, PeerId, RegistrationId, Seat,
    wire::{Reason, Refusal},
};

use crate::objects::ObjectError;

/// The most nodes that one message names.
const MAX_NAMED: usize = 12;

/// How one node has failed.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct NodeFailure {
    /// The node.
    pub peer: PeerId,
    /// What it did.
    pub error: PeerError,
}

impl NodeFailure {
    /// Whether the node has not seen a registration. It can't always tell that it is behind, since on
    /// some rollups a contract sees the same block number in many blocks.
    pub(crate) fn may_be_behind(&self) -> bool {
        self.error == PeerError::Refused(Refusal::behind())
            || self.error.reason() == Some(Reason::NotRegistered)
    }

    pub(crate) fn list(
        committee: &Committee,
        failures: impl IntoIterator<Item = (Seat, PeerError)>,
    ) -> Vec<Self> {
        failures
            .into_iter()
            .map(|(seat, error)| Self { peer: committee.peer_id(seat), error })
            .collect()
    }
}

/// A client's call failed.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The chain failed or refused.
    #[error(transparent)]
    Chain(#[from] ChainError),
    /// The data does not fit in one blob.
    #[error("{0}; cut it into parts")]
    TooLarge(#[from] GeometryError),
    /// A temporary file failed.
    #[error(transparent)]
    Spill(#[from] SpillError),
    /// The term is out of range.
    #[error("a term must end 1 to {max} epochs from now; choose another number of epochs")]
    BadTerm {
        /// The longest term.
        max: u32,
    },
    /// The blob was encoded for another number of shards.
    #[error("the blob was encoded for another network; encode it again with this client")]
    OtherNetwork,
    /// The client was made from peers alone.
    #[error("this needs the chain; give a network file")]
    NoChain,
    /// The client has no wallet.
    #[error("this needs a wallet; give a key file")]
    NoWallet,
    /// The network does not keep the blob. The state is `Unknown` if only nodes were asked.
    #[error("blob {id} {}", absence(*state))]
    NotFound {
        /// The blob.
        id: BlobId,
        /// What became of it.
        state: BlobState,
    },
    /// No registration has this number, or it has ended.
    #[error("no live registration has the object ID {}; `floe list` shows the wallet's", .0.object_id())]
    NoRegistration(RegistrationId),
    /// The name is not set.
    #[error("the name {0} is not set; `floe name list` shows a wallet's names")]
    NoName(QualifiedName),
    /// The blob is no quilt, or has no patch in those columns.
    #[error(
        "blob {id} does not read as a quilt ({cause}); check the ID, or read it as a plain blob"
    )]
    NoQuilt {
        /// The blob.
        id: BlobId,
        /// What is wrong with it.
        cause: QuiltError,
    },
    /// The blob is no folder's manifest.
    #[error("blob {0} is no folder that this floe can read; check the ID, or upgrade floe")]
    NoFolder(BlobId),
    /// The blob is no large file's manifest, or names a part of another length than it says.
    #[error(
        "blob {0} is not what the ID of a large file needs it to be; check the ID, or upgrade floe"
    )]
    NoFile(BlobId),
    /// Only other wallets have paid for the blob.
    #[error(
        "blob {0} was stored by another wallet; use that wallet, or store the file with this one"
    )]
    NotOwner(BlobId),
    /// The blob can't be deleted.
    #[error("blob {id} is permanent, and can't be deleted; it expires when epoch {end} begins")]
    Permanent {
        /// The blob.
        id: BlobId,
        /// The end of its term.
        end: Epoch,
    },
    /// None of the peers that the client was given said where the nodes are.
    #[error("{}", no_peers(.0))]
    NoPeers(Vec<NodeFailure>),
    /// Too few shards took part. The same call may succeed later.
    #[error(
        "{needed} shards are needed and at most {available} are available{}; {}",
        NodeList(nodes),
        advice(nodes)
    )]
    Unavailable {
        /// The threshold.
        needed: usize,
        /// The most shards that could have taken part.
        available: usize,
        /// The nodes that did not.
        nodes: Vec<NodeFailure>,
    },
    /// The chain kept changing during a write: epochs ended, or the wallet was used elsewhere, faster than
    /// the write could follow. The same call may succeed later.
    // It keeps its released name. A variant can't have an alias, and a constant can't stand in for one in
    // a `match` arm, because this enum does not implement `PartialEq`.
    #[doc(alias = "Conflict", alias = "ChainChanged")]
    #[error("the chain kept changing during the write; run it again, which pays for nothing twice")]
    Overtaken,
    /// A registration that was [made anew](crate::Client::store_anew) could not be certified.
    #[error(
        "blob {id} was paid for and is not certified, as {}; deleting it gives its owner the rest of its term back",
        cause.as_ref().map_or("the chain has changed".into(), |cause| cause.to_string().replace("; ", ": "))
    )]
    Unfinished {
        /// The blob.
        id: BlobId,
        /// The last failure.
        cause: Option<Box<Error>>,
    },
    /// The first blobs of a [`BlobGroup`](crate::BlobGroup) have ended before the last was stored.
    #[error(
        "the first parts expired or were deleted before the last was stored; store it again, for more epochs"
    )]
    Outlasted,
    /// Deleting the blob would break a large file or a folder.
    #[error("blob {id} is a part of {whole}; delete that, which takes its parts along")]
    InUse {
        /// The blob.
        id: BlobId,
        /// What lists it.
        whole: AnyId,
    },
    /// A deletion needs to know the parts of one of the wallet's large files or folders.
    #[error(
        "the wallet's manifest {0} can't be read, so it is unknown which blobs are its parts; try again later, restore it with `floe upkeep`, or give --force"
    )]
    UnreadableManifest(AnyId),
    /// No insurance is to be had for that size and value.
    #[error(
        "an insured file has 1 to {max_size} bytes, a value above 0, and at most 1,024 replicas; split it, or lower its value"
    )]
    Uninsurable {
        /// The largest size.
        max_size: u64,
    },
    /// There is no such insured file, or its providers no longer keep it.
    #[error("no insured file {0} is kept; `floe insure status` says what became of it")]
    NotInsured(FileId),
    /// Providers did not take a file, or did not hand it over. The same call may succeed later.
    #[error("too few providers take part{}; try again when more of them are up", NodeList(.0))]
    NoProviders(Vec<NodeFailure>),
    /// The providers have the file, and some have not confirmed it.
    #[error(
        "file {0} is paid for and not yet confirmed by all of its providers; run it again to go on waiting, or discard it"
    )]
    Unconfirmed(FileId),
    /// The writer committed to slivers that are not the encoding of any blob.
    #[error(
        "blob {0} was encoded inconsistently and can't be read; ask its writer to store the file again"
    )]
    Inconsistent(BlobId),
    /// The network has proof that the blob is inconsistent, and has thrown it out.
    #[error(
        "blob {id} was proven to be encoded inconsistently, in block {evidence_block}; ask its writer to store the file again"
    )]
    Invalid {
        /// The blob.
        id: BlobId,
        /// The block with its `Invalidated` event. If only nodes were asked, it is their word.
        evidence_block: u64,
    },
    /// An object can't be stored, read or saved as it was asked.
    #[error(transparent)]
    Object(ObjectError),
    /// The filter of a server has refused the blob.
    #[doc(hidden)]
    #[error("this gateway has blocked blob {0}")]
    Blocked(BlobId),
    /// The filter of a server can't tell yet which blobs to refuse.
    #[doc(hidden)]
    #[error("this gateway has yet to read a folder on its blocklist; try again later")]
    BlocklistIncomplete,
    /// A read has passed its [deadline](crate::Client::with_read_timeout). The same call may succeed later.
    #[error("the read of blob {id} timed out after {after:.1?}; try again later")]
    TimedOut {
        /// The blob.
        id: BlobId,
        /// The time that the read was given.
        after: Duration,
    },
}

impl From<EncodeError> for Error {
    fn from(error: EncodeError) -> Self {
        match error {
            EncodeError::Geometry(error) => error.into(),
            EncodeError::Spill(error) => error.into(),
        }
    }
}

impl Error {
    /// Whether a contract has refused a call.
    pub(crate) fn is_revert(&self) -> bool {
        matches!(self, Self::Chain(error) if error.revert().is_some())
    }

    /// Whether too few shards took part, and there would be enough if the nodes that `is_cause` picks had not failed.
    pub(crate) fn is_caused_by(
        &self,
        committee: &Committee,
        is_cause: impl Fn(&NodeFailure) -> bool,
    ) -> bool {
        let Self::Unavailable { needed, available, nodes } = self else { return false };
        let counts = |seat: &Seat| {
            let peer = committee.peer_id(*seat);
            nodes.iter().any(|node| node.peer == peer && is_cause(node))
        };
        let weight = committee.weight(committee.seats().filter(counts));
        weight > 0 && available + weight >= *needed
    }

    pub(crate) fn no_quilt(id: BlobId) -> impl Fn(QuiltError) -> Self {
        move |cause| match cause {
            QuiltError::Spill(error) => error.into(),
            cause => Self::NoQuilt { id, cause },
        }
    }

    /// Why a blob that is not certified can't be had.
    pub(crate) fn absent(id: BlobId, status: BlobStatus) -> Self {
        match status.evidence_block {
            Some(evidence_block) => Self::Invalid { id, evidence_block },
            None => Self::NotFound { id, state: status.state },
        }
    }
}

fn advice(failures: &[NodeFailure]) -> &'static str {
    match failures.iter().any(NodeFailure::may_be_behind) {
        true => "run it again when their RPC servers have caught up, which pays for nothing twice",
        false => "try again when more nodes are up",
    }
}

fn no_peers(failures: &[NodeFailure]) -> String {
    match failures {
        [] => "no node's address is known; add one to `bootstrap` in the network file".into(),
        _ => format!(
            "no node answers{}; check that the network runs and that its addresses are right",
            NodeList(failures)
        ),
    }
}

fn absence(state: BlobState) -> &'static str {
    match state {
        BlobState::Registered => {
            "is paid for but its upload never finished; its owner can store the file again to finish it"
        }
        BlobState::Expired => "has expired; store the file again if you need it",
        BlobState::Deleted => "was deleted; store the file again if you need it",
        _ => "is not stored on this network; check the ID and the network",
    }
}

struct NodeList<'a>(&'a [NodeFailure]);

impl fmt::Display for NodeList<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, NodeFailure { peer, error }) in self.0.iter().take(MAX_NAMED).enumerate() {
            write!(f, "{} {peer} {error}", if index == 0 { ":" } else { "," })?;
        }
        match self.0.len().saturating_sub(MAX_NAMED) {
            0 => Ok(()),
            more => write!(f, ", and {more} more nodes failed"),
        }
    }
}
