//! `floe-chain`.

use floe_chain::{insurance::*, *};
use floe_codec::{BlobId, ShardCount};

use super::*;

functions! {
    FileId(u64) -> FileId;
    ReplicaId(u64) -> ReplicaId;
    SectorId(u32) -> SectorId;
    Account::new(Chain, Wallet) -> Account;
    Account::chain(&Account) -> &Chain;
    Account::address(&Account) -> Address;
    Account::transfer(&Account, Address, U256).await -> Result<(), ChainError>;
    parse_amount(&str) -> Option<U256>;
    format_amount(U256) -> String;
    Chain::new(&NetworkFile) -> Result<Chain, ChainError>;
    Chain::contract(&Chain) -> Address;
    Chain::parameters(&Chain).await -> Result<&Parameters, ChainError>;
    Chain::clock(&Chain).await -> Result<Clock, ChainError>;
    Chain::blob(&Chain, BlobId).await -> Result<BlobStatus, ChainError>;
    Chain::blobs(&Chain, &[BlobId]).await -> Result<Vec<BlobStatus>, ChainError>;
    Chain::registrations_of(&Chain, Address).await -> Result<Vec<Registration>, ChainError>;
    Chain::balance(&Chain, Address).await -> Result<U256, ChainError>;
    Endpoint::as_str(&Endpoint) -> &str;
    ChainError::is_transient(&ChainError) -> bool;
    Account::disable_sector(&Account, SectorId).await -> Result<(), ChainError>;
    Account::discard_insured(&Account, FileId).await -> Result<(), ChainError>;
    Account::withdraw_credit(&Account).await -> Result<U256, ChainError>;
    Policy::smallest_sector(&Policy) -> u64;
    Policy::deposit_for(&Policy, u64) -> U256;
    Policy::max_size(&Policy) -> u64;
    Policy::deposits_needed(&Policy, u64, U256) -> U256;
    Standing::is_open(Standing) -> bool;
    FileState::is_live(FileState) -> bool;
    InsuredFile::count(&InsuredFile) -> u64;
    InsuredFile::replicas(&InsuredFile, Range<u8>) -> impl Iterator<Item = ReplicaId>;
    InsuredFile::segment_of(&InsuredFile, ReplicaId) -> u8;
    Chain::policy(&Chain).await -> Result<&Policy, ChainError>;
    Chain::cover(&Chain).await -> Result<Cover, ChainError>;
    Chain::credit(&Chain, Address).await -> Result<U256, ChainError>;
    Chain::sector(&Chain, SectorId).await -> Result<Sector, ChainError>;
    Chain::sectors(&Chain, Vec<SectorId>).await -> Result<Vec<Sector>, ChainError>;
    Chain::replicas(&Chain, Vec<ReplicaId>).await -> Result<Vec<Replica>, ChainError>;
    Chain::replica(&Chain, ReplicaId).await -> Result<Option<Replica>, ChainError>;
    Chain::insured_file(&Chain, FileId).await -> Result<Option<InsuredFile>, ChainError>;
    Chain::sectors_of(&Chain, Address, Address).await -> Result<Vec<SectorId>, ChainError>;
    Chain::replicas_of(&Chain, SectorId).await -> Result<Vec<ReplicaId>, ChainError>;
    Chain::insured_files_of(&Chain, Address).await -> Result<Vec<FileId>, ChainError>;
    NetworkFile::new(Vec<Endpoint>, Address) -> NetworkFile;
    NetworkFile::load(&Path) -> Result<NetworkFile, FileError>;
    NetworkFile::save(&NetworkFile, &Path) -> Result<(), FileError>;
    Clock::now(&Clock) -> u64;
    Clock::cost(&Clock, u64, u32) -> U256;
    BlobState::is_live(BlobState) -> bool;
    ResourceId(u64) -> ResourceId;
    Chain::resources_of(&Chain, Address, usize).await -> Result<Vec<Resource>, ChainError>;
    Account::buy_storage(&Account, u64, u32, U256).await -> Result<(), ChainError>;
    Account::split_storage(&Account, Resource).await -> Result<(), ChainError>;
    Account::merge_storage(&Account, ResourceId, ResourceId).await -> Result<(), ChainError>;
    Account::transfer_storage(&Account, ResourceId, Address).await -> Result<(), ChainError>;
    NodeId(u32) -> NodeId;
    Pool::is_seated(&Pool, &Clock) -> bool;
    Chain::pool(&Chain, NodeId, Address).await -> Result<Option<Pool>, ChainError>;
    Chain::pools(&Chain, Address).await -> Result<Vec<Pool>, ChainError>;
    Account::vote(&Account, NodeId, u128, u64).await -> Result<(), ChainError>;
    Account::leave(&Account, NodeId).await -> Result<(), ChainError>;
    Account::stake(&Account, NodeId, U256).await -> Result<(), ChainError>;
    Account::unstake(&Account, NodeId, U256).await -> Result<(), ChainError>;
    Account::withdraw(&Account, NodeId, Address).await -> Result<(), ChainError>;
    Wallet::create(&Path) -> Result<Wallet, FileError>;
    Wallet::load(&Path) -> Result<Wallet, FileError>;
    Wallet::address(&Wallet) -> Address;
}

structs! {
    Policy {
        min_value: U256, copies: u16, deposit: U256, ratio: f64, unit: u32, size_limit: u32,
        delay: u16, period: Duration, window: Duration, refresh: u32, crowd: u32, min_capacity: u64,
        byte_rent: u64, gas_price: u64; ..
    }
    Cover {
        round: u32, time: u64, next_round: Option<u64>, sectors: u32, capacity: u64, stored: u64,
        deposits: U256, value: U256, pool: U256, owed: U256, rent: U256, gas_fund: U256; ..
    }
    Sector {
        id: SectorId, standing: Standing, operator: Address, peer: PeerKey, deposit: U256,
        capacity: u64, used: u64, owed: u32, proven_in: u32; ..
    }
    Price { upfront: U256, rent: U256, traffic: U256; .. }
    InsuredFile {
        id: FileId, state: FileState, owner: Address, value: U256, paid_out: U256, balance: U256,
        price: Price, size: u64, segments: u8, segment_size: u32, copies: u16, confirmed: u16,
        checked_in: u32; ..
    }
    Replica {
        id: ReplicaId, file: FileId, sector: Option<SectorId>, next: Option<SectorId>,
        proven_in: u32; ..
    }
    NetworkFile {
        chain_rpc: Vec<Endpoint>, contract: Address, confirmations: Option<NonZeroU32>,
        final_depth: Option<u32>, bootstrap: Vec<PeerAddress>, wallet: Option<PathBuf>; ..
    }
    Parameters {
        shards: ShardCount, epoch_length: Duration, min_stake: U256, max_epochs: u32, sample: u32,
        insurance: Address; ..
    }
    Clock {
        epoch: Epoch, epoch_end: u64, due: u64, time: u64, settled: Epoch, price: U256,
        capacity: u64, used: u64; ..
    }
    BlobStatus {
        epoch: Epoch, state: BlobState, end_epoch: Option<Epoch>, permanent_until: Epoch,
        length: Option<u64>, certified_in: Option<Epoch>, evidence_block: Option<u64>,
        was_certified: bool; ..
    }
    Registration {
        id: RegistrationId, blob: BlobId, owner: Address, length: u64, start_epoch: Epoch,
        end_epoch: Epoch, permanent: bool, state: BlobState; ..
    }
    Resource { id: ResourceId, size: u64, start: Epoch, end: Epoch }
    Terms { commission: u16, price: u128, capacity: u64; .. }
    Pool {
        id: NodeId, peer: PeerKey, operator: Address, terms: Terms, stake: U256, seated_in: Epoch,
        leaving: bool, misses: u8, held_for_others: U256, staked: U256, locked: U256,
        withdrawable: U256; ..
    }
}

enums! {
    ChainError {
        Unreachable { endpoint: String, cause: String },
        Unsettled { transaction: String, cause: String }, NoPrecompiles, NoContract(Address),
        NotStarted, InsufficientFunds { wallet: Address, balance: U256, needed: U256 },
        Reverted(String), Rejected(String); _
    }
    Standing { Sealing, Active, Disabled, Closed, Confiscated; _ }
    FileState { Pending, Insured, Lost, Discarded, NotUploaded, NoRoom, OutOfRent; _ }
    BlobState { Unknown, Registered, Certified, Expired, Deleted, Invalid; _ }
}

traits! {
    String: From<Endpoint>, From<PeerAddress>;
    FileId: Debug, Copy, Ord, Hash, Display;
    ReplicaId: Debug, Copy, Ord, Hash, Display;
    SectorId: Debug, Copy, Ord, Hash, Display;
    Account: Debug, Clone;
    Chain: Debug, Clone;
    Endpoint: Clone, Eq, Serialize, DeserializeOwned, FromStr, TryFrom<String>, Display, Debug;
    ChainError: Clone, StdError;
    Policy: Debug, Copy, PartialEq;
    Cover: Debug, Copy, Eq;
    Standing: Debug, Copy, Eq, Display;
    Sector: Debug, Clone, Eq;
    FileState: Debug, Copy, Eq;
    Price: Debug, Copy, Eq;
    InsuredFile: Debug, Clone, Eq;
    Replica: Debug, Clone, Eq;
    NetworkFile: Debug, Clone, Eq, Serialize, DeserializeOwned;
    Parameters: Debug, Clone, Eq;
    Clock: Debug, Copy, Eq;
    BlobState: Debug, Copy, Eq, Display;
    BlobStatus: Debug, Copy, Eq;
    Registration: Debug, Copy, Eq;
    ResourceId: Debug, Copy, Ord, Hash, Display;
    Resource: Debug, Copy, Eq;
    NodeId: Debug, Copy, Ord, Hash, Display;
    Terms: Debug, Copy, Eq, Default;
    Pool: Debug, Clone, Eq;
    Wallet: Clone, Debug;
}

const _: u32 = Policy::PROOF_DEADLINE;
const _: fn(ChainError) -> bool = |error| matches!(error, ChainError::Malformed(_));
const _: fn(PeerId) -> floe_proto::PeerId = |peer| peer;
// A program may import the variants of an enum through its former name.
const _: Standing = {
    use Standing::*;
    Active
};
