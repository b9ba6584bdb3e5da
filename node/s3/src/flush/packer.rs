//! Filling packs, sealing them into the outbox, and noting in the index where their bytes are. All of it blocks.

use std::{
    collections::BTreeMap,
    fs::File,
    io::{self, Read as _},
    mem,
    sync::mpsc,
};

use floe_codec::{Content, Encoding};
use floe_light::objects::packs::PackWriter;
use futures::executor::block_on;

use super::{
    garbage::{remove_from_log, shrink_pack},
    outbox,
};
use crate::{
    error::{Error, ErrorKind, Result, at},
    folder::{remove_file, sync_file},
    index::{
        Rows as _, Transaction, key,
        records::{Blob, Extent, LogEntry, Pack},
    },
    store::Store,
};

/// Where the bytes that are being packed were before.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Origin {
    Log,
    /// The extent of the same content that ends at this offset.
    Extent(u64),
}

/// A run of a content's bytes in the pack that is being filled. It ends at this offset in the content.
struct Placed {
    content: u64,
    end: u64,
    origin: Origin,
    extent: Extent,
}

pub(super) type Sealed = tokio::sync::mpsc::Sender<(u32, Encoding)>;

/// Encrypts a blob into its file, and encodes that. Also returns its age header.
pub(super) fn write_blob(
    store: &Store,
    number: u32,
    plain: Content,
) -> Result<(Blob, Encoding, Vec<u8>)> {
    let (path, mut sealed) = (store.folder.pack_file(number), store.cipher.encrypt(plain)?);
    let mut header = vec![0; store.cipher.header_len() as usize];
    let write = sealed.read_exact(&mut header).and_then(|()| {
        let mut file = io::BufWriter::with_capacity(1 << 20, File::create(&path)?);
        io::copy(&mut header.chain(sealed), &mut file)?;
        file.into_inner().map_err(io::IntoInnerError::into_error)
    });
    sync_file(&at(&path, write)?, &path)?;
    let encoding = at(&path, outbox::encode(store, number)?.ok_or(io::ErrorKind::NotFound.into()))?;
    let blob =
        Blob { id: encoding.id().0.into(), len: encoding.metadata().layout().blob_len() as u32 };
    Ok((blob, encoding, header))
}

/// Passes a blob of the outbox on to be stored.
pub(super) fn send(sealed: &Sealed, number: u32, encoding: Encoding) -> Result<()> {
    let ended =
        |_| ErrorKind::Unavailable.because("the flush has ended early; it will be tried again");
    sealed.blocking_send((number, encoding)).map_err(ended)
}

pub(super) struct Packer<'a> {
    store: &'a Store,
    generation: u64,
    writer: PackWriter,
    full: mpsc::Receiver<(u32, Content)>,
    placed: Vec<Placed>,
    sealed: &'a Sealed,
}

impl<'a> Packer<'a> {
    pub(super) fn new(store: &'a Store, generation: u64, max_len: u32, sealed: &'a Sealed) -> Self {
        let (sink, full) = mpsc::channel();
        let sink = move |number: u32, pack: Content| {
            drop(sink.send((number, pack)));
            Ok(())
        };
        let (max_len, first) = (
            store.cipher.max_plain_len(store.shards, max_len),
            store.index.state().totals.next_pack,
        );
        let writer = PackWriter::with_max_len(max_len, first, Box::new(sink));
        Self { store, generation, writer, full, placed: Vec::new(), sealed }
    }

    /// Adds up to a block of a content, which starts at `offset` in that.
    pub(super) fn append(
        &mut self,
        content: u64,
        offset: u64,
        origin: Origin,
        bytes: &[u8],
    ) -> Result<()> {
        let location = self.writer.append(bytes)?;
        self.seal_if_full()?;
        let end = offset + u64::from(location.len);
        match self.placed.last_mut() {
            Some(last) if (last.content, last.end, last.origin) == (content, offset, origin) => {
                (last.end, last.extent.len) = (end, last.extent.len + location.len);
            }
            _ => {
                let extent =
                    Extent { pack: location.pack, offset: location.offset, len: location.len };
                self.placed.push(Placed { content, end, origin, extent });
            }
        }
        // A pack of very many small contents would make for a long commit, which requests wait for.
        if self.placed.len() >= 1 << 15 { self.close() } else { Ok(()) }
    }

    /// Seals the pack that is being filled, unless it is empty.
    pub(super) fn close(&mut self) -> Result<()> {
        self.writer.close_pack()?;
        self.seal_if_full()
    }

    fn seal_if_full(&mut self) -> Result<()> {
        let Ok((number, plain)) = self.full.try_recv() else { return Ok(()) };
        let (blob, encoding, header) = write_blob(self.store, number, plain)?;
        let (placed, generation) = (mem::take(&mut self.placed), self.generation);
        let contents = || placed.iter().map(|run| run.content);
        let pack = Pack {
            blob,
            header,
            live: placed.iter().map(|run| run.extent.len).sum(),
            first_content: contents().min().unwrap_or(0),
            last_content: contents().max().unwrap_or(0),
        };
        let commit = move |transaction: &mut Transaction<'_>| {
            transaction.in_generation(generation, |transaction| {
                add_pack(transaction, number, &pack, &placed)
            })
        };
        for content in block_on(self.store.index.write(commit))? {
            remove_file(&self.store.folder.log_file(content))?;
        }
        send(self.sealed, number, encoding)
    }
}

/// Makes the index refer to a new pack in place of its bytes' origins. Returns the contents whose files can go.
fn add_pack(
    transaction: &mut Transaction<'_>,
    number: u32,
    pack: &Pack,
    placed: &[Placed],
) -> Result<Vec<u64>> {
    let (mut files, mut freed): (Vec<u64>, BTreeMap<u32, u32>) = Default::default();
    let gone = || Error::index("bytes that were being packed are gone");
    for &Placed { content, end, origin, extent } in placed {
        match origin {
            Origin::Log => {
                match transaction.get::<LogEntry>(&key::log(content))?.ok_or_else(gone)? {
                    entry if end < entry.len => {
                        transaction.put(&key::log(content), &LogEntry { packed: end, ..entry })?
                    }
                    _ => files.extend(remove_from_log(transaction, content)?.then_some(content)),
                }
            }
            // An extent is copied from its start on, so what is left of it keeps its row.
            Origin::Extent(old_end) => {
                let row = key::extent(content, old_end);
                let old: Extent = transaction.get(&row)?.ok_or_else(gone)?;
                let rest = Extent {
                    pack: old.pack,
                    offset: old.offset + extent.len,
                    len: old.len.saturating_sub(extent.len),
                };
                transaction.put(&row, &rest)?;
                *freed.entry(old.pack).or_default() += extent.len;
            }
        }
        transaction.put(&key::extent(content, end), &extent)?;
    }
    freed.into_iter().try_for_each(|(old, len)| shrink_pack(transaction, old, len))?;
    transaction.put(&key::pack(number), pack)?;
    outbox::add(transaction, number, &pack.blob).map(|()| files)
}
