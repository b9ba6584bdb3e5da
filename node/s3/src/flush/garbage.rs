//! Freeing what nothing refers to any more: contents, blobs, and the journal of a checkpoint.

use std::sync::Arc;

use floe_chain::BlobState;

use crate::{
    error::{Error, Result},
    folder::remove_file,
    index::{
        Rows as _, Transaction, blocking, key,
        records::{Blob, Extent, LogEntry, Obsolete, Pack},
    },
    renewal::registrations,
    store::{BLOCK_LEN, Store},
};

/// The rows of one commit. Requests wait for that.
const BATCH: usize = 2000;

/// Notes that a pack has `len` fewer live bytes, and retires it after the last.
pub(super) fn shrink_pack(transaction: &mut Transaction<'_>, number: u32, len: u32) -> Result<()> {
    let row = key::pack(number);
    match transaction.get::<Pack>(&row)? {
        Some(pack) if pack.live > len => {
            transaction.put(&row, &Pack { live: pack.live - len, ..pack })
        }
        Some(pack) => transaction.remove(&row).and_then(|()| transaction.retire(pack.blob)),
        None => Ok(()),
    }
}

/// Takes a content out of the log. Returns whether it has a file, which the caller removes after the commit.
pub(super) fn remove_from_log(transaction: &mut Transaction<'_>, content: u64) -> Result<bool> {
    let Some(entry) = transaction.get::<LogEntry>(&key::log(content))? else { return Ok(false) };
    transaction.remove(&key::log(content))?;
    transaction.state.waiting_bytes = transaction.state.waiting_bytes.saturating_sub(entry.len);
    Ok(entry.len > BLOCK_LEN)
}

/// Frees the contents that no object has and nobody is reading. Returns whether there were any.
pub(super) async fn collect(store: &Arc<Store>) -> Result<bool> {
    let (mut from, mut has_freed): (Vec<u8>, bool) = (Vec::new(), false);
    loop {
        // A reader checks after its pin that the object is still there, so only committed deletions may count here.
        let rows = store.index.read(move |view| view.keys(&[key::GARBAGE], &from, BATCH)).await?;
        let pins = store.pins.clone();
        let free_some = move |transaction: &mut Transaction<'_>| {
            let (mut files, mut is_changed): (Vec<u64>, bool) = (Vec::new(), false);
            for content in
                rows.iter().map(|row| key::first_number(row)).filter(|content| !pins.has(*content))
            {
                for (row, extent) in transaction.all::<Extent>(&key::extents(content))? {
                    transaction.remove(&row)?;
                    shrink_pack(transaction, extent.pack, extent.len)?;
                }
                files.extend(remove_from_log(transaction, content)?.then_some(content));
                transaction.remove(&key::garbage(content))?;
                is_changed = true;
            }
            Ok::<_, Error>((rows.get(BATCH - 1).map(|last| key::after(last)), files, is_changed))
        };
        let (next, files, is_changed) = store.index.write(free_some).await?;
        has_freed |= is_changed;
        let paths = Vec::from_iter(files.into_iter().map(|content| store.folder.log_file(content)));
        blocking(move || paths.iter().try_for_each(|path| remove_file(path))).await?;
        let Some(next) = next else { return Ok(has_freed) };
        from = next;
    }
}

/// Deletes the blobs that the published index does without, if there are at `least` that many. The rest of their
/// terms pays for the next blobs.
pub(super) async fn delete_obsolete(store: &Store, least: usize) -> Result<()> {
    let published = store.index.state().published.clone();
    let mut all = store.index.read(|view| view.all::<Obsolete>(&[key::OBSOLETE])).await?;
    all.retain(|(_, obsolete)| obsolete.generation <= published.generation);
    if all.len() < least {
        return Ok(());
    }
    // If a reorganisation has undone the last flush, these may be the only copies until that is mended.
    let newest = published.segments.last().into_iter().flat_map(|segment| segment.blobs.first());
    let ids =
        Vec::from_iter(all.iter().map(|(_, obsolete)| &obsolete.blob).chain(newest).map(Blob::id));
    let mut found = registrations(&store.client, &ids).await?;
    if found.pop().flatten().is_none_or(|newest| newest.state != BlobState::Certified) {
        return Ok(());
    }
    let live = found.into_iter().flatten().filter(|own| own.state.is_live() && !own.permanent);
    store.client.delete_registrations(live.collect()).await?;
    store
        .index
        .write(move |transaction| all.iter().try_for_each(|(row, _)| transaction.remove(row)))
        .await
}

/// Removes the entries of the journal that the published checkpoint covers. No segment will need them.
pub(super) async fn trim_journal(store: &Store) -> Result<()> {
    let published = store.index.state().published.clone();
    let needed =
        published.segments.get(1).map_or(published.generation + 1, |next| next.first_generation);
    let trim_some = move |transaction: &mut Transaction<'_>| {
        let rows = transaction
            .scan(&[key::JOURNAL], &[])
            .take(5 * BATCH)
            .map(|row| Ok(row?.key().to_vec()));
        let is_old = |row: &Result<Vec<u8>>| {
            row.as_ref().map_or(true, |row| key::first_number(row) < needed)
        };
        let rows: Vec<Vec<u8>> = rows.take_while(is_old).collect::<Result<_>>()?;
        rows.iter().try_for_each(|row| transaction.remove(row)).map(|()| rows.len() == 5 * BATCH)
    };
    while store.index.write(trim_some).await? {}
    Ok(())
}
