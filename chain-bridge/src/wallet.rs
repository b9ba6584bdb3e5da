//! The key that pays, and the files that other tools keep one in.

mod keystore;
mod mnemonic;
mod scan;

use std::{fmt, path::Path, sync::Arc};

use alloy::signers::local::PrivateKeySigner;
use floe_proto::{
    Address,
    files::{self, FileError},
};

use self::keystore::Keystore;
pub use self::scan::{KeyScanner, hex_keys};

/// A secp256k1 key. It never shows its secret.
#[derive(Clone)]
pub struct Wallet {
    pub(crate) signer: PrivateKeySigner,
    /// The mnemonic or the ciphertext that the key came from, which gives the key away too.
    origin: Option<Arc<str>>,
}

impl Wallet {
    /// Makes a wallet in a new key file. An existing file is never overwritten.
    pub fn create(path: &Path) -> Result<Self, FileError> {
        Self::from_secret(&files::create_key(path)?).ok_or_else(|| not_a_secret(path))
    }

    /// Reads a file with 64 hex digits, or with a BIP-39 mnemonic in English, whose first account it
    /// takes (`m/44'/60'/0'/0/0`). Both may have comments.
    pub fn load(path: &Path) -> Result<Self, FileError> {
        Self::load_with_password(path, || {
            let problem = "it is an encrypted keystore, and this needs a key with no password; give a file with 64 hex digits or a mnemonic";
            Err(FileError::new(path, problem))
        })
    }

    /// Like [`Self::load`], but also reads an encrypted keystore in JSON. `password` is called only
    /// for a keystore.
    pub fn load_with_password<E: From<FileError>>(
        path: &Path,
        password: impl FnOnce() -> Result<String, E>,
    ) -> Result<Self, E> {
        let (text, failed) =
            (files::read_text(path)?, |problem: String| FileError::new(path, problem));
        if let Some(secret) = files::parse_key(&text) {
            return Ok(Self::from_secret(&secret).ok_or_else(|| not_a_secret(path))?);
        }
        let (signer, origin) = if text.trim_start().starts_with('{') {
            let keystore = Keystore::parse(&text).map_err(failed)?;
            (keystore.decrypt(&password()?).map_err(failed)?, keystore.ciphertext().to_owned())
        } else if let Some(phrase) = mnemonic::phrase_in(&text) {
            (mnemonic::first_account(&phrase).map_err(failed)?, phrase)
        } else {
            let problem =
                "not a key file; give one with 64 hex digits, a mnemonic or a keystore's JSON";
            return Err(failed(problem.into()).into());
        };
        Ok(Self { signer, origin: Some(origin.into()) })
    }

    fn from_secret(secret: &[u8; 32]) -> Option<Self> {
        Some(Self { signer: PrivateKeySigner::from_slice(secret).ok()?, origin: None })
    }

    /// Its address on the chain.
    pub fn address(&self) -> Address {
        self.signer.address()
    }

    /// The wallet's address, if `text` is a key file of any kind or has a line with a mnemonic. A
    /// keystore that does not name its address gives the zero address.
    #[doc(hidden)]
    pub fn address_in(text: &str) -> Option<Address> {
        if let Some(secret) = files::parse_key(text) {
            return Self::from_secret(&secret).map(|wallet| wallet.address());
        }
        match Keystore::parse(text) {
            Ok(keystore) => Some(keystore.address().unwrap_or_default()),
            Err(_) => [text].into_iter().chain(text.lines()).find_map(|text| {
                Some(mnemonic::first_account(&mnemonic::phrase_in(text)?).ok()?.address())
            }),
        }
    }
}

fn not_a_secret(path: &Path) -> FileError {
    FileError::new(path, "not a wallet key, which is a secp256k1 secret; check the file")
}

impl fmt::Debug for Wallet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Wallet({})", self.address())
    }
}
