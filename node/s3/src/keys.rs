//! Access keys and their rights.

use std::{collections::BTreeMap, fmt};

use serde::{Deserialize, Serialize};

use crate::{
    error::{ErrorKind, Result},
    index::{Rows, Transaction, key, records::AccessKey},
};

/// What a client signs with.
#[derive(Clone, Serialize, Deserialize)]
pub struct Credentials {
    /// The key's ID, which every request shows.
    pub access_key: String,
    /// Its secret.
    pub secret_key: String,
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials").field("access_key", &self.access_key).finish_non_exhaustive()
    }
}

impl Credentials {
    /// The key that follows from a secret. Both parts are as long as those of AWS.
    pub fn from_seed(seed: [u8; 32]) -> Self {
        let derive = |purpose: &str| hex::encode(blake3::derive_key(purpose, &seed));
        Self {
            access_key: format!("FL{}", derive("floe/s3/1 access key")[..18].to_uppercase()),
            secret_key: derive("floe/s3/1 secret key")[..40].to_owned(),
        }
    }
}

/// What an access key may do.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Rights {
    /// The buckets that it may use, each with whether it may write there. Without any, it may use them all.
    pub buckets: BTreeMap<String, bool>,
    /// It may write nowhere.
    pub read_only: bool,
}

/// An access key with its rights.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct KeyInfo {
    /// The key.
    pub credentials: Credentials,
    /// Its rights.
    pub rights: Rights,
}

impl AccessKey {
    pub(crate) fn may_read(&self, bucket: &str) -> bool {
        self.buckets.is_empty() || self.buckets.contains_key(bucket)
    }

    pub(crate) fn may_write(&self, bucket: &str) -> bool {
        !self.is_read_only && (self.buckets.is_empty() || self.buckets.get(bucket) == Some(&true))
    }
}

impl KeyInfo {
    /// Fails for a key that no client could use.
    pub(crate) fn check(&self) -> Result<()> {
        let Credentials { access_key, secret_key } = &self.credentials;
        let is_id = (3..=128).contains(&access_key.len())
            && access_key
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
        let is_secret = (16..=128).contains(&secret_key.len())
            && secret_key.bytes().all(|byte| byte.is_ascii_graphic());
        let problem = match self.rights.buckets.keys().find(|name| !s3s::path::check_bucket_name(name)) {
            Some(name) => format!("{name:?} is no bucket's name; give 3 to 63 lower-case letters, digits, dots and hyphens"),
            None if !is_id => "the access key is not valid; give 3 to 128 letters, digits, dots, hyphens and underscores".into(),
            None if !is_secret => "the secret key is not valid; give 16 to 128 ASCII characters without spaces".into(),
            None => return Ok(()),
        };
        Err(ErrorKind::Usage.because(problem))
    }

    /// Adds the key, or replaces the one with its ID.
    pub(crate) fn save(self, transaction: &mut Transaction<'_>) -> Result<()> {
        let (row, Rights { buckets, read_only }) =
            (key::access_key(&self.credentials.access_key), self.rights);
        let record =
            AccessKey { secret: self.credentials.secret_key, buckets, is_read_only: read_only };
        match transaction.get::<AccessKey>(&row)? {
            Some(old) if old == record => Ok(()),
            _ => transaction.put(&row, &record),
        }
    }
}

pub(crate) fn list(rows: &impl Rows) -> Result<Vec<KeyInfo>> {
    let describe = |(row, record): (Vec<u8>, AccessKey)| KeyInfo {
        credentials: Credentials { access_key: key::text(&row, 0), secret_key: record.secret },
        rights: Rights { buckets: record.buckets, read_only: record.is_read_only },
    };
    Ok(rows.all(&[key::ACCESS_KEY])?.into_iter().map(describe).collect())
}

pub(crate) fn remove(transaction: &mut Transaction<'_>, id: &str) -> Result<()> {
    match transaction.has(&key::access_key(id))? {
        true => transaction.remove(&key::access_key(id)),
        // The text is not repeated, since it may be the secret.
        false => Err(ErrorKind::NotFound
            .because("there is no such access key; `floe s3 key list` shows them")),
    }
}
