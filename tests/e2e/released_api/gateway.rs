//! `floe-gateway`.

use floe_gateway::*;
use floe_light::{BlobId, Client};

use super::*;

functions! {
    Jwt::signed(&str, &str) -> Result<Jwt, SetupError>;
    Gateway::bind(SocketAddr, Client, Settings).await -> Result<Gateway, SetupError>;
    Gateway::address(&Gateway) -> SocketAddr;
    Gateway::serve(Gateway, Pending<()>).await -> ();
}

structs! {
    Jwt { lifetime: u64, checks_upload: bool; .. }
    Limit { running: u16, queued: u16 }
    Settings {
        max_body: u64, max_quilt_body: u64, max_read: Option<u64>, uploads: Limit, reads: Limit,
        cache_size: u64, allowed_headers: Vec<String>, allows_all_tags: bool,
        allowed_origins: Vec<String>, blocklist: HashSet<BlobId>, jwt: Option<Jwt>,
        is_open_to_anyone: bool; ..
    }
}

enums! {
    SetupError {
        Bind(SocketAddr, io::ErrorKind), Unguarded(SocketAddr), Origin(String), Algorithm(String),
        Key; _
    }
}

traits! {
    Jwt: Default, Debug;
    Gateway: Debug;
    Limit: Debug, Copy, Eq;
    Settings: Debug, Default;
    SetupError: StdError;
}
