//! The local half of a flush: turning a generation into blobs of the outbox. All of it blocks.

use std::{fs::File, iter};

use floe_codec::{Check, Content};
use floe_light::objects::packs::MAX_PACK_LEN;
use futures::executor::block_on;
use prost::Message as _;
use tokio::runtime::Handle;

use super::{
    garbage::remove_from_log,
    outbox,
    packer::{Origin, Packer, Sealed, send, write_blob},
};
use crate::{
    error::{Error, ErrorKind, Result},
    folder::remove_file,
    index::{
        Rows as _, Transaction, key,
        records::{Blob, Extent, LogEntry, Pack},
        state::{FORMAT, Segment, Snapshot, State, Totals},
    },
    segment::{Head, RowWriter, segments_to_keep},
    store::{BLOCK_LEN, LogFile, Store},
};

/// The rows that are looked up at a time. No view is kept while the network is waited for, since redb could reuse no page meanwhile.
const BATCH: usize = 1000;
/// Coding and checking a blob has a cost that does not depend on its length, which is a third of all the work for 32 MiB at
/// 1,000 shards. So long contents get packs of this length. Short ones don't, since the least that can be read of a pack grows with it.
const LONG_PACK_LEN: u32 = 256 << 20;
const LONG_CONTENT_LEN: u64 = 4 << 20;
/// The free space that long packs need, for their files and their temporary ones.
const LONG_PACK_ROOM: u64 = 4 << 30;

/// Ends the generation, and seals its contents, the live bytes of `rewritten` and its rows. That index is then pending.
/// Returns the packs that could not be read.
pub(super) fn seal(store: &Store, rewritten: &[(u32, Pack)], sealed: Sealed) -> Result<Vec<u32>> {
    let end_generation = |transaction: &mut Transaction<'_>| {
        let ended = transaction.state.clone();
        let state = &mut transaction.state;
        (state.generation, state.flushing_since) =
            (ended.generation + 1, ended.flushing_since.or(state.changed_since.take()));
        Ok(ended)
    };
    let (ended, view) = block_on(store.index.write_and_view(end_generation))?;
    let (published, next) = (&ended.published, ended.published.generation + 1);
    let changed = view.scan(&[key::JOURNAL], &key::journal(next, &[])).count() as u64;
    let kept =
        if ended.needs_checkpoint { 0 } else { segments_to_keep(&published.segments, changed) };
    let first_generation =
        published.segments.get(kept).map_or(next, |first| first.first_generation);
    let since = (kept > 0).then_some(first_generation);

    // Requests go on changing their rows, so those are taken from the generation's end. Where the data lies is known only
    // after packing, and nothing but this flush changes that.
    let mut rows = RowWriter::new(store.folder.path())?;
    rows.copy(&view, since, |row| !key::is_placement(row))?;
    drop(view);
    if has_use_for_long_packs(store, &ended) {
        let mut packer = Packer::new(store, ended.generation, LONG_PACK_LEN, &sealed);
        let damaged = pack_log(store, &mut packer, ended.generation, LONG_CONTENT_LEN)?;
        packer.close()?;
        give_up(store, damaged)?;
    }
    let mut packer = Packer::new(store, ended.generation, MAX_PACK_LEN, &sealed);
    let unread = rewrite(store, &mut packer, rewritten)?;
    let damaged = pack_log(store, &mut packer, ended.generation, 0)?;
    packer.close()?;
    give_up(store, damaged)?;
    rows.copy(&store.index.view()?, since, key::is_placement)?;

    let segment = Segment { first_generation, rows: rows.rows, blobs: Vec::new() };
    seal_index(store, &ended, &published.segments[..kept], segment, &rows.finish()?, &sealed)?;
    Ok(unread)
}

fn has_use_for_long_packs(store: &Store, ended: &State) -> bool {
    ended.waiting_bytes > 2 * u64::from(MAX_PACK_LEN) && store.folder.free_space() > LONG_PACK_ROOM
}

/// The plaintext of a pack, from its file or else from the network.
fn read_pack(store: &Store, number: u32, pack: &Pack) -> Result<Content> {
    let file = File::open(store.folder.pack_file(number)).and_then(Content::of_file).ok();
    let file = file.filter(|file| file.len() == u64::from(pack.blob.len));
    if let Some(plain) = file.and_then(|file| store.cipher.decrypt(&file).ok()) {
        return Ok(plain);
    }
    let download = Box::pin(store.client.download(pack.blob.id(), Check::Default));
    Ok(store.cipher.decrypt(&Handle::current().block_on(download)?)?)
}

/// Copies the live bytes of packs. It stops if the network fails, since the writes of users are waiting.
fn rewrite(store: &Store, packer: &mut Packer<'_>, packs: &[(u32, Pack)]) -> Result<Vec<u32>> {
    let mut unread: Vec<u32> = Vec::new();
    for (number, pack) in packs {
        let plain = match read_pack(store, *number, pack) {
            Ok(plain) => plain,
            Err(error) => {
                tracing::warn!(%error, "can't read a pack to rewrite it");
                unread.push(*number);
                if error.kind == ErrorKind::Damaged { continue } else { break }
            }
        };
        let mut extents: Vec<(u64, u64, Extent)> = Vec::new();
        for row in store.index.view()?.scan(&[key::EXTENT], &key::extents(pack.first_content)) {
            let row = row?;
            let (content, extent) = (key::first_number(row.key()), row.decode::<Extent>()?);
            if content > pack.last_content {
                break;
            }
            extents.extend((extent.pack == *number).then_some((
                content,
                key::last_number(row.key()),
                extent,
            )));
        }
        for (content, end, extent) in extents {
            let starts = (end.saturating_sub(extent.len.into())..).step_by(BLOCK_LEN as usize);
            for (start, block) in starts.zip(plain.slice(extent.range()).chunks(BLOCK_LEN)) {
                packer.append(content, start, Origin::Extent(end), &block.to_bytes()?)?;
            }
        }
    }
    Ok(unread)
}

/// Packs the contents of at least `min_len` bytes that were written up to a generation. Returns those of which the disk has damaged a block.
fn pack_log(
    store: &Store,
    packer: &mut Packer<'_>,
    generation: u64,
    min_len: u64,
) -> Result<Vec<u64>> {
    // A body that began after the generation's end has a higher ID than this, so the scan ends however fast they come.
    let last = store.index.new_id();
    let (mut from, mut damaged): (Vec<u8>, Vec<u64>) = Default::default();
    loop {
        let rows = store.index.view()?.keys(&[key::LOG], &from, BATCH)?;
        for row in &rows {
            let content = key::first_number(row);
            let entry: Option<LogEntry> = store.index.view()?.get(row)?;
            let Some(entry) =
                entry.filter(|entry| entry.generation <= generation && entry.len >= min_len)
            else {
                continue;
            };
            let blocks = entry.packed / BLOCK_LEN..entry.len.div_ceil(BLOCK_LEN);
            let file = LogFile::open(&store.folder, content, entry);
            for number in blocks {
                match file.as_ref().map_err(Error::clone).and_then(|file| file.block(number)) {
                    Ok(block) => packer.append(content, number * BLOCK_LEN, Origin::Log, &block)?,
                    Err(error) if error.kind != ErrorKind::Damaged => return Err(error),
                    Err(_) if damaged.last() == Some(&content) => {}
                    Err(_) => damaged.push(content),
                }
            }
        }
        match rows.get(BATCH - 1).filter(|row| key::first_number(row) < last) {
            Some(row) => from = key::after(row),
            None => return Ok(damaged),
        }
    }
}

/// Takes damaged contents out of the log, so that they hold up no flush. Reading their missing blocks fails.
fn give_up(store: &Store, damaged: Vec<u64>) -> Result<()> {
    for content in damaged {
        tracing::error!(content, "the disk has damaged a write that was not yet on the network");
        block_on(store.index.write(move |transaction| {
            transaction.state.damaged += 1;
            remove_from_log(transaction, content)
        }))?;
        remove_file(&store.folder.log_file(content))?;
    }
    Ok(())
}

/// Cuts a stream of rows into the blobs of a segment that follows those that are `kept`.
fn seal_index(
    store: &Store,
    ended: &State,
    kept: &[Segment],
    mut segment: Segment,
    stream: &Content,
    sealed: &Sealed,
) -> Result<()> {
    // The other half of the first blob is for the list of the others.
    let max_len = u64::from(store.cipher.max_plain_len(store.shards, MAX_PACK_LEN));
    let (generation, mut number) = (ended.generation, store.index.state().totals.next_pack);
    let mut rest: Vec<Blob> = Vec::new();
    for plain in stream.slice(max_len / 2..u64::MAX).chunks(max_len) {
        let (blob, encoding, _) = write_blob(store, number, plain)?;
        rest.push(blob.clone());
        // Until the index is whole its blobs count as obsolete, so that none is left behind if it never is.
        block_on(store.index.write(move |transaction| {
            outbox::add(transaction, number, &blob).and_then(|()| transaction.retire(blob))
        }))?;
        send(sealed, number, encoding)?;
        number += 1;
    }
    let head = Head {
        format: FORMAT,
        parent: kept.last().and_then(|parent| parent.blobs.first().cloned()),
        first_generation: segment.first_generation,
        last_generation: generation,
        totals: Totals { next_pack: number + 1, last_id: store.index.new_id(), ..ended.totals },
        start: stream.slice(0..max_len / 2).to_bytes()?.into(),
        rest,
    };
    let (blob, encoding, _) = write_blob(store, number, head.encode_to_vec().into())?;
    segment.blobs = iter::once(blob.clone()).chain(head.rest.clone()).collect();
    let pending =
        Snapshot { generation, segments: [kept, &[segment]].concat(), covers: ended.written };
    block_on(store.index.write(move |transaction| {
        head.rest.iter().try_for_each(|blob| transaction.remove(&key::obsolete(blob.id())))?;
        transaction.state.pending = Some(pending);
        outbox::add(transaction, number, &blob)
    }))?;
    send(sealed, number, encoding)
}
