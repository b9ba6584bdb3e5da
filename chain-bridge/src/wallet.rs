//! The key that pays.

use std::{fmt, path::Path};

use alloy::signers::local::PrivateKeySigner;
use floe_proto::{
    Address,
    files::{self, FileError},
};

/// A secp256k1 key. It never shows its secret.
#[derive(Clone)]
pub struct Wallet(pub(crate) PrivateKeySigner);

impl Wallet {
    /// Makes a wallet in a new key file. An existing file is never overwritten.
    pub fn create(path: &Path) -> Result<Self, FileError> {
        Self::from_file(path, files::create_key(path)?)
    }

    /// Reads a key file.
    pub fn load(path: &Path) -> Result<Self, FileError> {
        Self::from_file(path, files::read_key(path)?)
    }

    fn from_file(path: &Path, secret: [u8; 32]) -> Result<Self, FileError> {
        PrivateKeySigner::from_bytes(&secret.into())
            .map(Self)
            .map_err(|_| FileError::new(path, "not a wallet key, which is a secp256k1 secret"))
    }

    /// Its address on the chain.
    pub fn address(&self) -> Address {
        self.0.address()
    }
}

impl fmt::Debug for Wallet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Wallet({})", self.address())
    }
}
