//! Floe's light client: store data on the network and read it back.
//!
//! It keeps no state and trusts no node. A read checks every byte against the blob's ID, and
//! turns to other nodes when one is slow or wrong; it succeeds while a third of the shards answer
//! truly. A write pays on the chain, sends each node its slivers, and succeeds once two thirds of
//! the shards have signed for them. A write that fails can be repeated and never pays twice.
//!
//! [`Objects`] stores and reads bytes, files of any size and folders; see [`objects`].
//!
//! ```no_run
//! use floe_light::{Client, NetworkFile, Objects, Source, StoreOptions, Wallet};
//!
//! # async fn run() -> Result<(), Box<dyn std::error::Error>> {
//! let network = NetworkFile::load("network.toml".as_ref())?;
//! let client = Client::new(&network)?.with_wallet(Wallet::load("wallet.key".as_ref())?);
//! let objects = Objects::new(client);
//!
//! let stored = objects.put(Source::bytes("hello"), StoreOptions::for_epochs(5)).await?;
//! assert_eq!(objects.get(&stored.id, ..).await?.bytes().await?, "hello");
//! # Ok(()) }
//! ```
//!
//! Below that, a [`Client`] works on single blobs. It stores whatever it is given, while [`Objects`]
//! refuses data that holds a key.
//!
//! Reading needs no chain or wallet: see [`Client::from_peers`]. Blobs are public unless they are
//! [encrypted](Source::encrypted). Call everything
//! within a tokio runtime.
//!
//! Whoever has a blob can [`audit`](Client::audit) it, and with [`Client::upkeep`] send what is lost.
//!
//! [`Client::insure`] stores a file in another way, whose providers pay its value if they lose it.
//!
//! Memory is bounded at any size: a [`Spool`] turns a stream into [`Content`], which spills to
//! temporary files, and [`Client::download`] returns such content.

mod availability;
mod blob_group;
mod client;
mod directory;
mod encryption;
mod error;
mod extend;
mod insure;
mod manifests;
#[doc(hidden)]
pub mod names;
pub mod objects;
mod owned;
mod quilts;
mod read;
mod renew;
mod retry;
mod store;
mod survey;
mod upkeep;
mod upload;
mod writer;

#[doc(hidden)]
pub use availability::Availability;
pub use blob_group::BlobGroup;
pub use client::{Client, Progress};
pub use encryption::{Encryption, Identities, Recipient};
pub use error::{Error, NodeFailure};
pub use floe_chain::{
    Account, BlobState, BlobStatus, Chain, ChainError, Name, NetworkFile, QualifiedName,
    Registration, Wallet, insurance,
};
pub use floe_codec::{
    AnyId, BlobId, Check, Content, CopyError, Cut, Encoding, Folder, LargeFile, Parts, ShardCount,
    ShardIndex, Span, SpillError, Spool, cut, quilt,
};
pub use floe_p2p::{PeerError, Traffic};
pub use floe_proto::{Address, Epoch, FileError, PeerAddress, PeerId, RegistrationId, U256};
pub use insure::InsuranceQuote;
#[doc(hidden)]
pub use manifests::possible_manifest;
#[doc(no_inline)]
pub use objects::{Objects, Source};
pub use read::BlobSlice;
pub use renew::{RenewOptions, Renewal};
#[doc(hidden)]
pub use store::Receipt;
pub use store::{Outcome, StoreOptions, Stored};
pub use survey::{HealthReport, Holder, NodeHealth, Status};
pub use upkeep::{Audit, NodeAudit};

/// The former name of [`BlobGroup`].
#[deprecated(note = "renamed to `BlobGroup`")]
pub type Bundle = BlobGroup;
/// The former name of [`BlobSlice`].
#[deprecated(note = "renamed to `BlobSlice`")]
pub type Excerpt = BlobSlice;
/// The former name of [`InsuranceQuote`].
#[deprecated(note = "renamed to `InsuranceQuote`")]
pub type Offer = InsuranceQuote;
/// The former name of [`HealthReport`].
#[deprecated(note = "renamed to `HealthReport`")]
pub type Vitals = HealthReport;
