//! Floe's HTTP gateway: the publisher and aggregator API of Walrus, and a dashboard.
//!
//! It is a [light client](floe_light) that others reach over HTTP. It trusts no node and checks all
//! that it serves, but its users have to trust it. It trusts none of them either: sizes, times and
//! the number of requests are bounded, and what they stored never runs as a page of its own. A site
//! runs its scripts, under a host name that has none of the gateway's routes.
//!
//! Whoever may publish spends its wallet. It speaks plain HTTP/1.1; put a proxy in front for TLS.
//!
//! ```no_run
//! use floe_gateway::{Gateway, Settings};
//! use floe_light::{Client, NetworkFile};
//!
//! # async fn run() -> Result<(), Box<dyn std::error::Error>> {
//! let client = Client::new(&NetworkFile::load("network.toml".as_ref())?)?;
//! let gateway = Gateway::bind("127.0.0.1:31415".parse()?, client, Settings::default()).await?;
//! gateway.serve(std::future::pending()).await;
//! # Ok(()) }
//! ```

mod admission;
mod blocklist;
mod dashboard;
mod error;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing;
mod ids;
mod jwt;
mod metrics;
#[doc(hidden)]
pub mod min_rate;
mod names;
mod openapi;
mod origins;
mod pages;
mod publish;
mod query;
mod read;
mod routes;
mod server;
mod settings;
mod sites;
mod wallet;

pub use jwt::Jwt;
pub use server::Gateway;
pub use settings::{Limit, Settings, SetupError};
