//! `floe-light`.

use floe_codec::{EncodeError, GeometryError};
use floe_light::{
    insurance::{FileId, InsuredFile},
    quilt::{Entry, Patch, QuiltError},
    *,
};

use super::*;

functions! {
    // These use the re-exports that no other line here does.
    cut(ShardCount, File, u64) -> Result<Cut<File>, CopyError>;
    Parts::next(&mut Parts<File>) -> Option<Result<Content, CopyError>>;
    Spool::default() -> Spool;
    Wallet::load(&Path) -> Result<Wallet, FileError>;

    Bundle::new(Client, StoreOptions) -> Bundle;
    Bundle::dry_run(Client, StoreOptions) -> Bundle;
    Bundle::add(&mut Bundle, Content).await -> Result<BlobId, Error>;
    Bundle::add_encoded(&mut Bundle, &Encoding).await -> Result<(), Error>;
    Bundle::finish(Bundle, &AnyId).await -> Result<Stored, Error>;
    Client::full_id(&Client, &Registration).await -> Result<AnyId, Error>;
    Client::extend_all(&Client, &AnyId, u32).await -> Result<Stored, Error>;
    Client::delete_all(&Client, &AnyId).await -> Result<BlobState, Error>;
    Client::new(&NetworkFile) -> Result<Client, Error>;
    Client::from_peers(Vec<PeerAddress>) -> Client;
    Client::with_wallet(Client, Wallet) -> Client;
    Client::with_progress(Client, fn(Progress)) -> Client;
    Client::traffic(&Client) -> &Traffic;
    Client::chain(&Client) -> Result<&Chain, Error>;
    Client::account(&Client) -> Result<&Account, Error>;
    Client::offer(&Client, u64, U256, Duration).await -> Result<Offer, Error>;
    Client::insure(&Client, Bytes, U256, Duration).await -> Result<InsuredFile, Error>;
    Client::extend_insurance(&Client, FileId, Duration).await -> Result<U256, Error>;
    Client::retrieve(&Client, FileId).await -> Result<Bytes, Error>;
    Client::read_folder(&Client, BlobId).await -> Result<Folder, Error>;
    Client::read_large_file(&Client, BlobId).await -> Result<LargeFile, Error>;
    Client::read_span(&Client, &Span, Check).await -> Result<Content, Error>;
    Client::parts_of(&Client, &AnyId).await -> Result<Vec<BlobId>, Error>;
    Client::list(&Client).await -> Result<Vec<Registration>, Error>;
    Client::extend(&Client, BlobId, u32).await -> Result<Stored, Error>;
    Client::delete(&Client, BlobId).await -> Result<BlobState, Error>;
    Client::attributes(&Client, Address, BlobId).await -> Result<BTreeMap<String, String>, Error>;
    Client::set_attributes(&Client, BlobId, &[(String, String)]).await
        -> Result<BTreeMap<String, String>, Error>;
    Client::list_quilt(&Client, BlobId).await -> Result<Vec<Entry>, Error>;
    Client::read_patches(&Client, BlobId, &[Range<u16>]).await -> Result<Vec<Patch>, Error>;
    Client::read(&Client, BlobId, Check).await -> Result<Bytes, Error>;
    Client::download(&Client, BlobId, Check).await -> Result<Content, Error>;
    Client::size(&Client, BlobId).await -> Result<u64, Error>;
    Client::read_range(&Client, BlobId, Range<u64>).await -> Result<Excerpt, Error>;
    StoreOptions::for_epochs(u32) -> StoreOptions;
    Client::encode(&Client, Content).await -> Result<Encoding, Error>;
    Client::store(&Client, &Encoding, StoreOptions).await -> Result<Stored, Error>;
    Client::store_all(&Client, &[Encoding], StoreOptions).await -> Result<Vec<Stored>, Error>;
    Client::store_anew(&Client, &Encoding, StoreOptions, Address).await
        -> Result<(Registration, U256), Error>;
    Client::quote(&Client, &[(BlobId, u64)], StoreOptions).await -> Result<Vec<Stored>, Error>;
    Client::status(&Client, BlobId).await -> Result<Status, Error>;
    Client::health(&Client).await -> Result<Vec<NodeHealth>, Error>;
    Audit::held(&Audit) -> usize;
    Audit::margin(&Audit) -> i64;
    Audit::is_at_risk(&Audit) -> bool;
    Client::audit(&Client, &[Encoding]).await -> Result<Vec<Audit>, Error>;
    Client::upkeep(&Client, &[Encoding]).await -> Result<Vec<Audit>, Error>;
}

structs! {
    NodeFailure { peer: PeerId, error: PeerError; .. }
    Offer { plan: InsuredFile, rounds: u64, cost: U256, deposits: U256, deposits_needed: U256; .. }
    Excerpt { data: Content, blob_len: u64; .. }
    StoreOptions { epochs: u32, permanent: bool; .. }
    Stored { outcome: Outcome, end_epoch: Epoch, cost: U256, stored_size: u64; .. }
    Status { chain: BlobStatus, shards: usize, shards_held: usize, holders: Vec<Holder>; .. }
    Holder { peer: PeerId, shards: usize, held: Result<Vec<ShardIndex>, PeerError>; .. }
    NodeHealth {
        peer: PeerId, shards: usize, owned: Vec<ShardIndex>, stake: U256,
        answer: Result<Vitals, PeerError>; ..
    }
    Vitals {
        took: Duration, epoch: Epoch, blobs: u64, backlog: u64, peers: u32, chain_reachable: bool,
        disk_full: bool, version: String; ..
    }
    NodeAudit {
        peer: PeerId, proven: usize, missing: usize, refuted: usize, restored: usize,
        unreachable: usize, error: Option<PeerError>; ..
    }
    Audit { chain: BlobStatus, shards: ShardCount, nodes: Vec<NodeAudit>; .. }
}

enums! {
    Progress {
        Encoding, Paying, Sending { done: u64, total: u64 }, Certifying, Waiting,
        Receiving { done: u64, total: u64 }, Decoding, Auditing, Sealing; _
    }
    Error {
        Chain(ChainError), TooLarge(GeometryError), Spill(SpillError), BadTerm { max: u32 },
        OtherNetwork, NoChain, NoWallet, NotFound { id: BlobId, state: BlobState },
        NoQuilt { id: BlobId, cause: QuiltError }, NoFolder(BlobId), NoFile(BlobId),
        NotOwner(BlobId), Permanent { id: BlobId, end: Epoch }, NoPeers(Vec<NodeFailure>),
        Unavailable { needed: usize, available: usize, nodes: Vec<NodeFailure> }, Overtaken,
        Unfinished { id: BlobId, cause: Option<Box<Error>> }, Outlasted,
        InUse { id: BlobId, whole: AnyId }, Uninsurable { max_size: u64 }, NotInsured(FileId),
        NoProviders(Vec<NodeFailure>), Unconfirmed(FileId), Inconsistent(BlobId),
        Invalid { id: BlobId, evidence_block: u64 }; _
    }
    Outcome { Stored, AlreadyStored, Extended; _ }
}

traits! {
    Bundle: Debug;
    Progress: Debug, Copy, Eq;
    Client: Clone, Debug;
    NodeFailure: Debug, Clone;
    Error: Clone, StdError, From<EncodeError>, From<ChainError>, From<GeometryError>,
        From<SpillError>;
    Offer: Debug, Clone;
    Excerpt: Debug, Clone;
    StoreOptions: Debug, Copy, Eq;
    Outcome: Debug, Copy, Eq;
    Stored: Debug, Copy, Eq;
    Status: Debug, Clone;
    Holder: Debug, Clone;
    NodeHealth: Debug, Clone;
    Vitals: Debug, Clone, Eq;
    NodeAudit: Debug, Clone;
    Audit: Debug, Clone;
}
