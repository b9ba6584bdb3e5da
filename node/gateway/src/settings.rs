//! What an operator decides.

use std::{collections::HashSet, io, net::SocketAddr, path::PathBuf};

use floe_codec::BlobId;
use floe_proto::{FileError, U256};

use crate::Jwt;

/// How many requests of a kind run at a time, and how many more may wait. Others get 429.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Limit {
    /// At least one.
    pub running: u16,
    /// Those that wait.
    pub queued: u16,
}

/// A gateway's limits and rules. It publishes if its client has a wallet.
#[derive(Debug)]
#[non_exhaustive]
pub struct Settings {
    /// The largest blob that it takes, in bytes.
    pub max_body: u64,
    /// The largest form that it takes for a quilt or a folder.
    pub max_quilt_body: u64,
    /// The most bytes that one read may ask for.
    pub max_read: Option<u64>,
    /// The most that one upload may cost, in wei and without gas.
    pub max_cost: Option<U256>,
    /// The limit on uploads.
    pub uploads: Limit,
    /// The uploads of blobs up to 256 KiB that may run beside those.
    pub small_uploads: u16,
    /// The limit on reads.
    pub reads: Limit,
    /// The bytes of verified blobs and slivers that it keeps.
    pub cache_size: u64,
    /// The attributes and tags that become headers.
    pub allowed_headers: Vec<String>,
    /// Whether a patch's other tags do too.
    pub allows_all_tags: bool,
    /// The web pages, beside its own, that may publish, as `https://app.example` or `*`.
    pub allowed_origins: Vec<String>,
    /// Blobs that it neither serves nor stores.
    pub blocklist: HashSet<BlobId>,
    /// A file with more of them, one ID on each line, which is read again when it changes. The ID of a
    /// folder or a large file blocks all of its blobs.
    pub blocklist_file: Option<PathBuf>,
    /// What a token must be for an upload.
    pub jwt: Option<Jwt>,
    /// Publish on other addresses than loopback, even without signed tokens.
    pub is_open_to_anyone: bool,
    /// Let those who may publish also list, extend and delete all that the wallet has stored, and switch its sites.
    pub allows_managing: bool,
    /// The domain whose subdomains are sites, beside `localhost`.
    pub site_domain: Option<String>,
}

impl Default for Settings {
    fn default() -> Self {
        let headers = "content-type authorization content-disposition content-encoding content-language content-location link";
        Self {
            max_body: 10 << 20,
            max_quilt_body: 100 << 20,
            max_read: None,
            max_cost: None,
            uploads: Limit { running: 8, queued: 32 },
            small_uploads: 88,
            reads: Limit { running: 256, queued: 320 },
            cache_size: 1 << 30,
            allowed_headers: headers.split(' ').map(String::from).collect(),
            allows_all_tags: false,
            allowed_origins: Vec::new(),
            blocklist: HashSet::new(),
            blocklist_file: None,
            jwt: None,
            is_open_to_anyone: false,
            allows_managing: false,
            site_domain: None,
        }
    }
}

/// A gateway can't start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SetupError {
    /// The address is taken, or not this machine's.
    #[error("can't listen on {0} ({1}); choose another address")]
    Bind(SocketAddr, io::ErrorKind),
    /// It would publish beyond loopback with no signed tokens.
    #[error("anyone who reaches {0} could spend the wallet")]
    Unguarded(SocketAddr),
    /// The blocklist's file can't be used.
    #[error(transparent)]
    Blocklist(#[from] FileError),
    /// This is no origin.
    #[error("{0:?} is no origin; give a scheme and a host, as in https://app.example, or *")]
    Origin(String),
    /// This is no domain.
    #[error("{0:?} is no domain; give one without a scheme or a port, as in sites.example")]
    Domain(String),
    /// Anyone could delete the wallet's files.
    #[error(
        "anyone could delete the wallet's files; with --allow-managing, give --jwt-key-file in place of --allow-anyone and --allow-origin '*'"
    )]
    OpenToManaging,
    /// There is no such algorithm for tokens.
    #[error(
        "{0:?} is no JWT algorithm; give HS, RS or PS with 256, 384 or 512, ES256, ES384 or EdDSA"
    )]
    Algorithm(String),
    /// The key for tokens does not suit its algorithm.
    #[error(
        "the JWT key is empty or does not suit its algorithm; give text, PEM, or 0x and hex digits"
    )]
    Key,
}
