//! The arguments of `site`.

use std::path::PathBuf;

use clap::{Args, Subcommand};
use floe_light::objects::SiteName;

use super::{Filters, Term};

#[derive(Debug, Subcommand)]
pub(crate) enum SiteCommand {
    /// Store a folder without its hidden entries, and switch a site to it
    Publish(PublishArgs),
    /// List the wallet's sites, with their versions and their expiry
    List,
    /// Switch a site back to the version before
    Rollback {
        /// The site
        name: SiteName,
        /// Switch to this version instead, as `site list` numbers them
        #[arg(long, value_name = "VERSION")]
        to: Option<u64>,
    },
}

#[derive(Debug, Args)]
pub(crate) struct PublishArgs {
    /// The folder with the site's index.html
    pub(crate) dir: PathBuf,
    /// The site's name, which becomes a part of its host name
    #[arg(long)]
    pub(crate) name: SiteName,
    /// Pay only for what this folder lacks [default: the version that is served]
    #[arg(long, value_name = "ID", allow_hyphen_values = true)]
    pub(crate) parent: Option<String>,
    #[command(flatten)]
    pub(crate) filters: Filters,
    #[command(flatten)]
    pub(crate) term: Term,
}

/// The scheme, and the domain with its port, under which a gateway serves sites.
pub(super) fn sites_url(text: &str) -> Result<(String, String), &'static str> {
    let is_plain = |rest: &str| {
        !rest.is_empty()
            && rest.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-:".contains(&byte))
    };
    match text.trim_end_matches('/').split_once("://") {
        Some((scheme @ ("http" | "https"), rest)) if is_plain(rest) => {
            Ok((scheme.into(), rest.replace("127.0.0.1", "localhost")))
        }
        _ => Err("give a scheme and the gateway's domain for sites, such as https://sites.example"),
    }
}
