//! What the writers have stored, and the checks of that against the chain.

use std::{
    cell::{Cell, RefCell},
    collections::HashMap,
};

use bytes::Bytes;
use floe_chain::{BlobState, Chain};
use floe_codec::{BlobId, Encoding};
use floe_light::Client;
use floe_proto::Epoch;

use super::CampaignError;

/// The most blobs that the chain is asked about at once.
const PAGE: usize = 256;

#[derive(Clone)]
pub(super) struct Entry {
    pub(super) data: Bytes,
    pub(super) blob: Encoding,
    /// The end of the term that a writer was promised, once its write has succeeded.
    pub(super) end: Option<Epoch>,
}

pub(super) struct History {
    pub(super) chain: Chain,
    pub(super) writers: Vec<Client>,
    entries: RefCell<HashMap<BlobId, Entry>>,
    stored: Cell<u64>,
    read: Cell<u64>,
}

impl History {
    pub(super) fn new(chain: Chain, writers: Vec<Client>) -> Self {
        Self { chain, writers, entries: RefCell::default(), stored: 0.into(), read: 0.into() }
    }

    /// Call it before a write too, since one that seems to fail may get the blob certified.
    pub(super) fn note_write(&self, entry: Entry) {
        self.stored.update(|count| count + u64::from(entry.end.is_some()));
        self.entries.borrow_mut().insert(entry.blob.id(), entry);
    }

    pub(super) fn note_read(&self) {
        self.read.update(|count| count + 1);
    }

    /// The writes and the reads that have succeeded.
    pub(super) fn counts(&self) -> (u64, u64) {
        (self.stored.get(), self.read.get())
    }

    /// The blobs whose writers have been told that they are stored.
    pub(super) fn promised(&self) -> Vec<Entry> {
        self.entries.borrow().values().filter(|entry| entry.end.is_some()).cloned().collect()
    }

    /// The blobs that are certified now. It fails if one that was promised is not.
    pub(super) async fn certified(&self) -> Result<Vec<Encoding>, CampaignError> {
        let entries: Vec<Entry> = self.entries.borrow().values().cloned().collect();
        let mut certified: Vec<Encoding> = Vec::new();
        for page in entries.chunks(PAGE) {
            let ids: Vec<BlobId> = page.iter().map(|entry| entry.blob.id()).collect();
            for (entry, status) in page.iter().zip(self.chain.blobs(&ids).await?) {
                let id = entry.blob.id();
                match entry.end {
                    _ if status.state == BlobState::Certified => certified.push(entry.blob.clone()),
                    Some(end) if status.epoch < end => return Err(lost(id, end)),
                    Some(_) => drop(self.entries.borrow_mut().remove(&id)),
                    None => {}
                }
            }
        }
        Ok(certified)
    }

    /// Fails if a writer has registered a blob again within a term that it had paid for.
    pub(super) async fn check_payments(&self) -> Result<(), CampaignError> {
        for writer in &self.writers {
            let mut paid_until: HashMap<BlobId, Epoch> = HashMap::new();
            for term in writer.list().await? {
                if paid_until.insert(term.blob, term.end_epoch) > Some(term.start_epoch) {
                    return Err(CampaignError::Violation(format!(
                        "blob {} was paid for twice",
                        term.blob
                    )));
                }
            }
        }
        Ok(())
    }
}

pub(super) fn lost(id: BlobId, end: Epoch) -> CampaignError {
    CampaignError::Violation(format!("blob {id} is lost before epoch {end}"))
}
