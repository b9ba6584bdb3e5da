//! Floe's light client: store blobs on the network and read them back.
//!
//! It keeps no state and trusts no node. A read checks every byte against the blob's ID, and
//! turns to other nodes when one is slow or wrong; it succeeds while a third of the shards answer
//! truly. A write pays on the chain, sends each node its slivers, and succeeds once two thirds of
//! the shards have signed for them. A write that fails can be repeated and never pays twice.
//!
//! ```no_run
//! use floe_light::{Check, Client, NetworkFile, StoreOptions, Wallet};
//!
//! # async fn run() -> Result<(), Box<dyn std::error::Error>> {
//! let network = NetworkFile::load("network.toml".as_ref())?;
//! let client = Client::new(&network)?.with_wallet(Wallet::load("wallet.key".as_ref())?);
//!
//! let blob = client.encode("hello".into()).await?;
//! client.store(&blob, StoreOptions::for_epochs(5)).await?;
//! assert_eq!(client.read(blob.id(), Check::Default).await?, "hello");
//! # Ok(()) }
//! ```
//!
//! Reading needs no chain or wallet: see [`Client::from_peers`]. Blobs are public. Call everything
//! within a tokio runtime.
//!
//! Whoever has a blob can [`audit`](Client::audit) it, and with [`Client::upkeep`] send what is lost.
//!
//! [`Client::insure`] stores a file in another way, whose providers pay its value if they lose it.
//!
//! Memory is bounded at any size: a [`Spool`] turns a stream into [`Content`], which spills to
//! temporary files, and [`Client::download`] returns such content. A file that may be too large for
//! one blob is [`cut`], and its parts and their [`LargeFile`] manifest go into a [`Bundle`].

mod availability;
mod bundle;
mod client;
mod directory;
mod error;
mod insure;
mod manifests;
#[doc(hidden)]
pub mod names;
mod owned;
mod quilts;
mod read;
mod store;
mod survey;
mod upkeep;
mod upload;
mod writer;

#[doc(hidden)]
pub use availability::Availability;
pub use bundle::Bundle;
pub use client::{Client, Progress};
pub use error::{Error, NodeFailure};
pub use floe_chain::{
    Account, BlobState, BlobStatus, Chain, ChainError, NetworkFile, Registration, Wallet, insurance,
};
pub use floe_codec::{
    AnyId, BlobId, Check, Content, CopyError, Cut, Encoding, Folder, LargeFile, Parts, ShardCount,
    ShardIndex, Span, SpillError, Spool, cut, quilt,
};
pub use floe_p2p::{PeerError, Traffic};
pub use floe_proto::{Address, Epoch, FileError, PeerAddress, PeerId, RegistrationId, U256};
pub use insure::Offer;
pub use read::Excerpt;
#[doc(hidden)]
pub use store::Receipt;
pub use store::{Outcome, StoreOptions, Stored};
pub use survey::{Holder, NodeHealth, Status, Vitals};
pub use upkeep::{Audit, NodeAudit};
