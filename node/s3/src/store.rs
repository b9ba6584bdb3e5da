//! What requests and the background tasks share.

mod admission;
mod log;
mod name;
mod pins;
mod reader;

use std::{
    num::NonZeroUsize,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use floe_codec::ShardCount;
use floe_light::{
    Client, Objects,
    objects::packs::{OpenPack, PackCipher, StoredPacks},
};
use lru::LruCache;
use serde::{Deserialize, Serialize};
use tokio::sync::{Notify, watch};

use self::pins::Pins;
pub(crate) use self::{
    admission::SPARE_DISK,
    log::{BLOCK_LEN, Draft, LogFile},
    name::{POLL_INTERVAL, name_of},
    pins::Pin,
    reader::Reader,
};
use crate::{
    Settings,
    error::{Error, Result},
    folder::{Folder, numbered_files, remove_file},
    index::{Index, Rows as _, key, state::State},
};

/// The age identity of all packs is derived from the wallet's key for this purpose.
pub(crate) const KEY_PURPOSE: &str = "floe s3 1";
/// The packs whose keys stay in memory.
const OPEN_PACKS: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

/// Whether a server may change the wallet's buckets.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// It may.
    Writer,
    /// It has restored them, and takes over at its first write unless their last writer still runs.
    Standby,
    /// Another server has taken over, or has kept this one from doing so.
    Fenced,
}

impl Role {
    pub(crate) fn of(state: &State) -> Self {
        match (state.is_fenced, state.is_standby) {
            (true, _) => Self::Fenced,
            (false, true) => Self::Standby,
            (false, false) => Self::Writer,
        }
    }
}

/// Why the last try of each background task has failed.
#[derive(Debug, Clone, Default)]
pub(crate) struct Health {
    pub(crate) flush: Option<Error>,
    /// The tries to flush that have failed since the last that succeeded.
    pub(crate) failed_flushes: u32,
    pub(crate) renewal: Option<Error>,
}

pub(crate) struct Store {
    pub(crate) index: Index,
    pub(crate) folder: Folder,
    pub(crate) settings: Settings,
    pub(crate) client: Client,
    pub(crate) cipher: PackCipher,
    pub(crate) shards: ShardCount,
    pub(crate) pins: Pins,
    pub(crate) health: watch::Sender<Health>,
    /// This is set while somebody waits for the next flush.
    pub(crate) is_urgent: watch::Sender<bool>,
    pub(crate) lifecycle_changed: Notify,
    /// It keeps two surveys from extending the same blobs.
    pub(crate) survey_lock: tokio::sync::Mutex<()>,
    packs: StoredPacks,
    open_packs: Mutex<LruCache<u32, Arc<OpenPack>>>,
    /// The bytes of the bodies that are arriving.
    reserved: watch::Sender<u64>,
    /// It is held from reading the name until the index has what was learnt or changed.
    name_lock: tokio::sync::Mutex<()>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Store {
    /// Takes an index that belongs to the client's wallet, and removes the bodies that were never answered. It blocks.
    pub(crate) fn new(
        folder: Folder,
        index: Index,
        client: Client,
        settings: Settings,
    ) -> Result<Self> {
        let view = index.view()?;
        for (content, _) in numbered_files(&folder.log())? {
            if !view.has(&key::log(content))? {
                remove_file(&folder.log_file(content))?;
            }
        }
        Ok(Self {
            shards: ShardCount::new(index.state().shards.into()).map_err(Error::index)?,
            cipher: client.pack_cipher(KEY_PURPOSE)?,
            packs: StoredPacks::new(Objects::new(client.clone())),
            index,
            folder,
            settings,
            client,
            pins: Pins::default(),
            health: watch::Sender::default(),
            is_urgent: watch::Sender::default(),
            lifecycle_changed: Notify::new(),
            survey_lock: tokio::sync::Mutex::default(),
            open_packs: Mutex::new(LruCache::new(OPEN_PACKS)),
            reserved: watch::Sender::default(),
            name_lock: tokio::sync::Mutex::default(),
        })
    }

    pub(crate) fn role(&self) -> Role {
        Role::of(&self.index.state())
    }

    /// Has the next flush begin at once.
    pub(crate) fn hurry(&self) {
        self.is_urgent.send_replace(true);
    }
}
