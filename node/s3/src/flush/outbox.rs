//! The outbox: blobs that are sealed and synced in the folder, and that the network has yet to certify.
//!
//! Once it has, the file of a pack stays for a while as a cache.

use std::{fs::File, io, sync::Arc};

use floe_codec::{Content, Encoding};
use floe_light::{StoreOptions, objects::packs::is_full_batch};
use tokio::sync::mpsc;

use crate::{
    error::{Error, Result, at},
    folder::{numbered_files, remove_file},
    index::{Rows as _, Transaction, blocking, key, records::Blob},
    renewal::term,
    store::{SPARE_DISK, Store},
};

pub(super) struct Outbox {
    store: Arc<Store>,
    /// The next batch with the numbers of its files. It is kept after a failure, since encoding takes long.
    numbers: Vec<u32>,
    batch: Vec<Encoding>,
}

/// Encodes a file of the outbox. It blocks.
pub(super) fn encode(store: &Store, number: u32) -> Result<Option<Encoding>> {
    let path = store.folder.pack_file(number);
    match File::open(&path).and_then(Content::of_file) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Ok(file) if file.len() > store.shards.max_blob_len() => Ok(None),
        file => Ok(Some(Encoding::spilled(store.shards, &at(&path, file)?)?)),
    }
}

pub(crate) fn add(transaction: &mut Transaction<'_>, number: u32, blob: &Blob) -> Result<()> {
    transaction.state.waiting_bytes += u64::from(blob.len);
    transaction.state.totals.next_pack = transaction.state.totals.next_pack.max(number + 1);
    transaction.put(&key::outbox(number), blob)
}

fn remove(transaction: &mut Transaction<'_>, number: u32) -> Result<()> {
    let len = transaction.get::<Blob>(&key::outbox(number))?.map_or(0, |blob| blob.len);
    transaction.state.waiting_bytes = transaction.state.waiting_bytes.saturating_sub(len.into());
    transaction.remove(&key::outbox(number))
}

/// Gives up a file that the disk has damaged. A pending index may need it, and so is made anew.
fn give_up(transaction: &mut Transaction<'_>, number: u32) -> Result<()> {
    transaction.state.damaged += u64::from(transaction.has(&key::pack(number))?);
    let unpublished =
        transaction.state.pending.take().and_then(|mut pending| pending.segments.pop());
    unpublished
        .into_iter()
        .flat_map(|segment| segment.blobs)
        .try_for_each(|blob| transaction.retire(blob))?;
    remove(transaction, number)
}

impl Outbox {
    pub(super) fn new(store: Arc<Store>) -> Self {
        Self { store, numbers: Vec::new(), batch: Vec::new() }
    }

    pub(super) async fn has_any(&self) -> Result<bool> {
        self.store.index.read(|view| view.has_any(&[key::OUTBOX])).await
    }

    /// Stores what earlier tries have left.
    pub(super) async fn store_all(&mut self) -> Result<()> {
        self.store_batch().await?;
        for (row, blob) in self.store.index.read(|view| view.all::<Blob>(&[key::OUTBOX])).await? {
            let (store, number) = (self.store.clone(), key::first_number(&row) as u32);
            match blocking(move || encode(&store, number))
                .await?
                .filter(|found| found.id() == blob.id())
            {
                Some(encoding) => self.push(number, encoding).await?,
                None => {
                    tracing::error!(
                        number,
                        "the disk has damaged a blob that was not yet on the network"
                    );
                    self.store.index.write(move |transaction| give_up(transaction, number)).await?;
                }
            }
        }
        self.store_batch().await
    }

    /// Stores blobs as they are added to the outbox, until there are no more.
    pub(super) async fn store_from(
        &mut self,
        mut sealed: mpsc::Receiver<(u32, Encoding)>,
    ) -> Result<()> {
        while let Some((number, encoding)) = sealed.recv().await {
            self.push(number, encoding).await?;
        }
        self.store_batch().await
    }

    async fn push(&mut self, number: u32, encoding: Encoding) -> Result<()> {
        self.numbers.push(number);
        self.batch.push(encoding);
        if is_full_batch(&self.batch) { self.store_batch().await } else { Ok(()) }
    }

    async fn store_batch(&mut self) -> Result<()> {
        if self.batch.is_empty() {
            return Ok(());
        }
        let options = StoreOptions::for_epochs(term(&self.store).await?).owned();
        let outcome =
            Box::pin(self.store.client.store_all(&self.batch, options)).await.map_err(Error::from);
        // If the cause may be in the files, they are read again.
        if outcome.as_ref().is_err_and(|error| error.kind == crate::ErrorKind::Failed) {
            (self.numbers, self.batch) = Default::default();
        }
        outcome?;
        let numbers = std::mem::take(&mut self.numbers);
        self.batch.clear();
        self.store
            .index
            .write(move |transaction| {
                numbers.iter().try_for_each(|number| remove(transaction, *number))
            })
            .await?;
        self.trim_cache().await
    }

    /// Removes the files that are neither in the outbox nor among the newest packs that fit in the cache.
    pub(super) async fn trim_cache(&self) -> Result<()> {
        let store = self.store.clone();
        blocking(move || {
            // A file with a later number is being sealed.
            let next = store.index.state().totals.next_pack;
            let (view, files) = (store.index.view()?, numbered_files(&store.folder.packs())?);
            // The cache gives way on a disk that is nearly full, or no more packs could be sealed there.
            let available = files
                .iter()
                .fold(store.folder.free_space(), |sum, (_, len)| sum.saturating_add(*len));
            let mut room = store.settings.cache_size.min(available.saturating_sub(2 * SPARE_DISK));
            for (number, len) in files.into_iter().rev() {
                let Some(number) = u32::try_from(number).ok().filter(|number| *number < next)
                else {
                    continue;
                };
                if view.has(&key::outbox(number))? {
                    continue;
                }
                match room.checked_sub(len) {
                    Some(left) if view.has(&key::pack(number))? => room = left,
                    _ => remove_file(&store.folder.pack_file(number))?,
                }
            }
            Ok(())
        })
        .await
    }
}
