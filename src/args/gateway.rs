//! The arguments of `gateway`. Those that Walrus has too keep their names and units.

#![allow(rustdoc::bare_urls, reason = "these comments are the help text")]

use std::{net::SocketAddr, path::PathBuf};

use clap::{Args, value_parser};
use floe_proto::PeerAddress;

use super::values::{bytes, socket_address};

#[derive(Debug, Args)]
pub(crate) struct GatewayArgs {
    /// The address to listen on
    #[arg(long, default_value = "127.0.0.1:31415", value_name = "ADDRESS", value_parser = socket_address)]
    pub(crate) bind: SocketAddr,
    /// Store nothing, and need no wallet
    #[arg(long)]
    pub(crate) read_only: bool,
    /// Read through this node, with no network file or chain
    #[arg(long, value_name = "MULTIADDR", requires = "read_only")]
    pub(crate) peer: Vec<PeerAddress>,
    /// Let pages of this origin publish, such as https://app.example, or * for all
    #[arg(long, value_name = "ORIGIN")]
    pub(crate) allow_origin: Vec<String>,
    /// Publish beyond loopback without signed tokens, so that anyone there can spend the wallet
    #[arg(long, conflicts_with = "read_only")]
    pub(crate) allow_anyone: bool,
    /// Let those who may publish also list, extend and delete all of the wallet's files, and switch its sites
    #[arg(long, conflicts_with = "read_only")]
    pub(crate) allow_managing: bool,
    /// Serve sites under this domain too, as under localhost; it should hold nothing else
    #[arg(long, value_name = "DOMAIN")]
    pub(crate) site_domain: Option<String>,
    /// Refuse the blobs whose IDs this file lists, one on each line; changes count at once
    #[arg(long, value_name = "FILE")]
    pub(crate) blocklist: Option<PathBuf>,
    /// The attributes and tags that become headers [default: content-type and six more]
    #[arg(long, value_name = "NAME", num_args = 0.., value_delimiter = ',')]
    pub(crate) allowed_headers: Option<Vec<String>>,
    /// Make headers of a patch's other tags too
    #[arg(long)]
    pub(crate) allow_quilt_patch_tags_in_response: bool,
    #[command(flatten)]
    pub(crate) limits: Limits,
    #[command(flatten)]
    pub(crate) tokens: Tokens,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Limits")]
pub(crate) struct Limits {
    /// The largest blob to take, in KiB or with a unit [default: 10MiB]
    #[arg(long, value_name = "SIZE", value_parser = kibibytes)]
    pub(crate) max_body_size: Option<u64>,
    /// The largest form to take for a quilt or a folder, in KiB or with a unit [default: 100MiB]
    #[arg(long, value_name = "SIZE", value_parser = kibibytes)]
    pub(crate) max_quilt_body_size: Option<u64>,
    /// The most to serve in one read, in bytes or with a unit [default: no limit]
    #[arg(long, value_name = "SIZE", value_parser = bytes)]
    pub(crate) max_blob_size: Option<u64>,
    /// How much of what was read to keep, in bytes or with a unit [default: 1GiB]
    #[arg(long, value_name = "SIZE", value_parser = bytes)]
    pub(crate) cache_size: Option<u64>,
    /// The uploads that run at a time [default: 8]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..))]
    pub(crate) max_uploads: Option<u16>,
    /// The uploads of blobs up to 256KiB that may run beside those [default: 88, or 0 with --max-uploads]
    #[arg(long, value_name = "N")]
    pub(crate) max_small_uploads: Option<u16>,
    /// The uploads that may wait [default: 32]
    #[arg(long, value_name = "N")]
    pub(crate) upload_queue: Option<u16>,
    /// The reads that run at a time [default: 256]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..))]
    pub(crate) max_reads: Option<u16>,
    /// The reads that may wait [default: 320]
    #[arg(long, value_name = "N")]
    pub(crate) read_queue: Option<u16>,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Tokens for uploads")]
pub(crate) struct Tokens {
    /// A file with the secret or the public key: text, PEM, or 0x and hex digits
    #[arg(long, value_name = "FILE")]
    pub(crate) jwt_key_file: Option<PathBuf>,
    /// The same key itself; as an argument, other users of this machine can see it
    #[arg(
        long,
        env = "FLOE_JWT_SECRET",
        hide_env_values = true,
        value_name = "KEY",
        allow_hyphen_values = true,
        conflicts_with = "jwt_key_file"
    )]
    pub(crate) jwt_decode_secret: Option<String>,
    /// HS, RS or PS with 256, 384 or 512, ES256, ES384 or EdDSA [default: HS256]
    #[arg(long, value_name = "NAME")]
    pub(crate) jwt_algorithm: Option<String>,
    /// The seconds that a token must have from `iat` to `exp`
    #[arg(long, default_value = "0", hide_default_value = true, value_name = "N")]
    pub(crate) jwt_expiring_sec: u64,
    /// What a token's `aud` must be or list [default: anything]
    #[arg(long, value_name = "NAME")]
    pub(crate) jwt_audience: Option<String>,
    /// Check a token's claim about the size against Content-Length too, before the token is spent
    #[arg(long)]
    pub(crate) jwt_verify_upload: bool,
}

fn kibibytes(text: &str) -> Result<u64, &'static str> {
    text.parse().map_or_else(|_| bytes(text), |count: u64| Ok(count.saturating_mul(1024)))
}
