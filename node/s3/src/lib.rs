//! An S3 server that keeps its buckets on Floe, for one wallet.
//!
//! A write goes to a synced log in the server's folder and is answered. The server then packs the log into large
//! encrypted blobs, stores the changes of its index beside them, and points a name on the chain at the newest. So the
//! wallet's key alone restores all that was flushed. `docs/s3.md` is the manual, and `docs/s3-storage.md` the design.
//!
//! It trusts no node and no S3 client. This crate is a part of the `floe` command, and promises no API of its own.

mod admin;
mod api;
mod control;
mod error;
mod flush;
mod folder;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing;
mod http;
mod index;
mod keys;
mod lifecycle;
mod renewal;
mod restore;
mod segment;
mod server;
mod settings;
mod status;
mod store;

#[doc(hidden)]
pub use self::{
    admin::Admin,
    error::{Error, ErrorKind},
    keys::{Credentials, KeyInfo, Rights},
    server::Server,
    settings::{Ack, Settings},
    status::Status,
    store::Role,
};
