//! Opening a folder's index, and fetching it from the network if that has a newer one.

use std::{
    fs::{self, File},
    io::Seek as _,
    iter,
    time::Duration,
};

use floe_chain::NameRecord;
use floe_codec::{AnyId, BlobId, Check, Content};
use floe_light::{Client, objects::packs::MAX_PACK_LEN};
use tokio::time::timeout;

use crate::{
    error::{Error, ErrorKind, Result, at},
    folder::{Folder, numbered_files, remove_file, sync_file},
    index::{
        Index, Rows as _, Transaction, View, blocking, key,
        records::Blob,
        state::{Segment, Snapshot, State},
    },
    segment::{Change, Head, RowReader, malformed},
    store::{KEY_PURPOSE, name_of},
};

/// How long a folder that has been served before waits for the chain, before it serves what it has.
const CHAIN_WAIT: Duration = Duration::from_secs(5);
/// Each segment has over twice the rows of the next, so no index has more.
const MAX_SEGMENTS: usize = 64;
/// The bytes of rows in one commit.
const COMMIT_LEN: usize = 8 << 20;

/// Returns the index that a server on this folder is to start with.
pub(crate) async fn open_index(folder: &Folder, client: &Client) -> Result<Index> {
    let (chain, name, path) = (client.chain()?, name_of(client)?, folder.index());
    let index = blocking(move || Index::open(&path)).await?;
    let (owner, state) =
        (format!("the wallet {} on {}", name.owner, chain.contract()), index.state());
    let mut record = if state.owner.is_empty() {
        chain.rules().await?.require("S3 buckets")?;
        chain.name(&name).await?
    } else if state.owner != owner {
        return Err(ErrorKind::Usage.because(format_args!(
            "{} has the buckets of {}, and not those of {owner}; give that wallet and its network, or choose another folder",
            folder.path().display(),
            state.owner
        )));
    } else if let Ok(Ok(record)) = timeout(CHAIN_WAIT, chain.name(&name)).await {
        record
    } else {
        tracing::warn!("the chain does not answer, so the server starts with what its folder has");
        return Ok(index);
    };
    let shards = chain.parameters().await?.shards.get() as u32;
    let start = move |transaction: &mut Transaction<'_>| {
        (transaction.state.owner, transaction.state.shards) = (owner, shards);
        Ok::<(), Error>(())
    };
    let generation = state.published.generation;
    let key_changes = index.read(move |view| changed_access_keys(view, generation)).await?;
    let Some(key_changes) = key_changes.filter(|_| is_behind(&state, &record)) else {
        return index.write(start).await.map(|()| index);
    };

    tracing::info!("restoring the buckets from the network");
    let restored = loop {
        match restore(folder, client, &record).await {
            Ok(restored) => break restored,
            // A running server deletes the blobs of an index once it has published the next.
            Err(error) => match chain.name(&name).await {
                Ok(newer) if newer.id != record.id => record = newer,
                _ => return Err(error),
            },
        }
    };
    let is_changed = state.unflushed().changes > 0;
    let finish = move |transaction: &mut Transaction<'_>| {
        let write = |transaction: &mut Transaction<'_>| {
            key_changes.iter().try_for_each(|(key, value)| transaction.write(key, value.as_deref()))
        };
        if is_changed { transaction.as_change(write) } else { write(transaction) }?;
        start(transaction)
    };
    restored.write(finish).await?;
    drop((index, restored));
    // The numbers of packs may mean others in the new index.
    for (number, _) in numbered_files(&folder.packs())? {
        remove_file(&folder.packs().join(number.to_string()))?;
    }
    let path = folder.index();
    at(&path, fs::rename(path.with_extension("new"), &path))?;
    sync_file(&at(&path, File::open(&path))?, &path)?;
    blocking(move || Index::open(&path)).await
}

/// Whether the name stands for an index that this folder has not got.
fn is_behind(state: &State, record: &NameRecord) -> bool {
    let pending = state.pending.as_ref().and_then(Snapshot::id);
    let is_own = record.id == state.published.id()
        || record.id == pending
        || record.version < state.name_version;
    state.is_fenced || (record.id.is_some() && !is_own)
}

/// The changes to access keys after a generation, which carry over into a restored index. It is `None` if there are
/// other changes too. Those are answered writes that are nowhere else, so the folder has to stay as it is.
fn changed_access_keys(view: &View, generation: u64) -> Result<Option<Vec<Change>>> {
    let mut changes: Vec<Change> = Vec::new();
    for entry in view.scan(&[key::JOURNAL], &key::journal(generation + 1, &[])) {
        let row = entry?.key().get(key::JOURNAL_HEAD_LEN..).unwrap_or_default().to_vec();
        match row.first() {
            Some(&key::ACCESS_KEY) => {
                let value = view.raw(&row)?.map(|value| value.value().to_vec());
                changes.push((row, value));
            }
            Some(&(key::EXTENT | key::PACK | key::GARBAGE)) => {}
            _ => return Ok(None),
        }
    }
    Ok(Some(changes))
}

/// Downloads and decrypts a blob of the index.
async fn fetch(client: &Client, id: BlobId) -> Result<(Blob, Content)> {
    let download = async {
        let len = client.size(id).await?;
        if len > MAX_PACK_LEN.into() {
            return Err(malformed("a blob is too long"));
        }
        Ok((Blob { id: id.0.into(), len: len as u32 }, client.download(id, Check::Default).await?))
    };
    let (blob, sealed) = download.await.map_err(|error: Error| match error.kind {
        ErrorKind::Damaged => {
            malformed(format_args!("blob {id} has expired, was deleted, or is something else"))
        }
        _ => error,
    })?;
    let cipher = client.pack_cipher(KEY_PURPOSE)?;
    let decrypt =
        move || cipher.decrypt(&sealed).map_err(|_| malformed("this wallet can't decrypt it"));
    Ok((blob, blocking(decrypt).await?))
}

/// Builds the index that a name stands for, in a file beside the folder's own.
async fn restore(folder: &Folder, client: &Client, record: &NameRecord) -> Result<Index> {
    let mut next = match record.id {
        None => None,
        Some(AnyId::Blob(id)) => Some(id),
        Some(_) => return Err(malformed("it is no blob")),
    };
    let mut streams: Vec<(Blob, Head, File)> = Vec::new();
    while let Some(id) = next {
        if streams.len() == MAX_SEGMENTS {
            return Err(malformed("it has too many segments"));
        }
        let (blob, plain) = fetch(client, id).await?;
        let mut head = Head::parse(&plain.to_bytes()?)?;
        let mut stream = at(folder.path(), tempfile::tempfile_in(folder.path()))?;
        let mut append = |bytes: Content| bytes.write_to(&mut stream).map_err(Error::index);
        append(std::mem::take(&mut head.start).into())?;
        for blob in &head.rest {
            append(fetch(client, blob.id()).await?.1)?;
        }
        at(folder.path(), stream.rewind())?;
        next = head.parent.as_ref().map(Blob::id);
        streams.push((blob, head, stream));
    }

    let path = folder.index().with_extension("new");
    remove_file(&path)?;
    let index = blocking(move || Index::open(&path)).await?;
    let version = record.version;
    for (position, (blob, head, stream)) in streams.into_iter().rev().enumerate() {
        // A later flush can take in a segment of changes only if the journal still names its rows.
        let rows = apply(&index, stream, (position > 0).then_some(head.first_generation)).await?;
        let note = move |transaction: &mut Transaction<'_>| {
            let (state, blobs) =
                (&mut transaction.state, iter::once(blob).chain(head.rest).collect());
            state.published.segments.push(Segment {
                first_generation: head.first_generation,
                rows,
                blobs,
            });
            state.published.generation = head.last_generation;
            (state.generation, state.totals) =
                (head.last_generation.saturating_add(1), head.totals);
            (state.name_version, state.is_standby) = (version, true);
            Ok::<(), Error>(())
        };
        index.write(note).await?;
    }
    Ok(index)
}

/// Writes a stream's rows to the index, and counts them.
async fn apply(index: &Index, stream: File, journal_as: Option<u64>) -> Result<u64> {
    let (mut reader, mut rows) = (Some(RowReader::new(stream)?), 0);
    while let Some(mut from) = reader.take() {
        let write_some = move |transaction: &mut Transaction<'_>| {
            let (mut count, mut len) = (0_u64, 0_usize);
            while len < COMMIT_LEN {
                let (key, value) = match from.next() {
                    Ok(Some(change)) => change,
                    end => return Ok::<_, Error>(end.map(|_| (count, None))),
                };
                (count, len) = (count + 1, len + key.len() + value.as_ref().map_or(0, Vec::len));
                match journal_as {
                    Some(generation) => transaction
                        .in_generation(generation, |within| within.write(&key, value.as_deref())),
                    None => transaction.write_unjournaled(&key, value.as_deref()),
                }?;
            }
            Ok(Ok((count, Some(from))))
        };
        let count: u64;
        (count, reader) = index.write(write_some).await??;
        rows += count;
    }
    Ok(rows)
}
