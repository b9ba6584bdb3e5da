//! Reading an object's bytes from wherever they are now: the log, a pack in the folder, or the network.

use std::{collections::VecDeque, fs::File, ops::Range, os::unix::fs::FileExt as _, sync::Arc};

use bytes::Bytes;
use floe_codec::Content;
use floe_light::objects::packs::{self, OpenPack, PackSource as _};

use super::{BLOCK_LEN, LogFile, Pin, Store, lock};
use crate::{
    error::{ErrorKind, Result},
    index::{
        Rows as _, blocking, key,
        records::{Extent, LogEntry, Pack, Piece},
    },
};

/// The most bytes that a reader has in memory.
const STEP: u64 = 512 << 10;
/// The most bytes that are fetched from the network before the first is passed on.
const MAX_RUN: u64 = 16 << 20;
/// A flush may move bytes between finding and reading them, so damage counts only if it is seen this often.
const TRIES: usize = 3;

/// A range of a pack's plaintext.
struct Run {
    pack: packs::Pack,
    key: Arc<OpenPack>,
    plain: Range<u64>,
}

enum Found {
    Local(Bytes),
    Remote(Run),
}

/// A run whose ciphertext has been fetched. That starts at this offset in the pack.
struct Fetched {
    run: Run,
    start: u64,
    sealed: Content,
}

pub(crate) struct Reader {
    store: Arc<Store>,
    /// The contents and their ranges that are still to come.
    ranges: VecDeque<(u64, Range<u64>)>,
    fetched: Option<Fetched>,
    _pin: Pin,
}

fn first_step(range: &Range<u64>) -> Range<u64> {
    // Ending at the end of a chunk saves decrypting that twice.
    range.start..range.end.min(range.start / BLOCK_LEN * BLOCK_LEN + STEP)
}

impl Reader {
    /// Reads a range of the pieces laid end to end, which `pin` keeps.
    pub(crate) fn new(store: Arc<Store>, pieces: &[Piece], range: Range<u64>, pin: Pin) -> Self {
        let mut start: u64 = 0;
        let part = |piece: &Piece| {
            let within = |offset: u64| offset.saturating_sub(start).min(piece.len);
            let part = within(range.start)..within(range.end);
            start = start.saturating_add(piece.len);
            (!part.is_empty()).then_some((piece.content, part))
        };
        Self { store, ranges: pieces.iter().filter_map(part).collect(), fetched: None, _pin: pin }
    }

    /// The next bytes, or `None` after the last.
    pub(crate) async fn next(&mut self) -> Result<Option<Bytes>> {
        let Some((content, range)) = self.ranges.pop_front() else { return Ok(None) };
        let mut tries = 1..TRIES;
        let bytes = loop {
            match self.read(content, range.clone()).await {
                Err(error) if error.kind == ErrorKind::Damaged && tries.next().is_some() => {}
                outcome => break outcome?,
            }
        };
        let rest = range.start + bytes.len() as u64..range.end;
        if !rest.is_empty() {
            self.ranges.push_front((content, rest));
        }
        Ok(Some(bytes))
    }

    /// The first bytes of a range, and at least one.
    async fn read(&mut self, content: u64, range: Range<u64>) -> Result<Bytes> {
        let mut fetched = match self.fetched.take() {
            Some(fetched) => fetched,
            None => {
                let store = self.store.clone();
                let run = match blocking(move || store.find(content, range)).await? {
                    Found::Local(bytes) => return Ok(bytes),
                    Found::Remote(run) => run,
                };
                let range = run.key.sealed_range(&run.plain);
                let sealed = self.store.packs.read(run.pack, range.clone()).await?;
                Fetched { run, start: range.start, sealed }
            }
        };
        let (step, key) = (first_step(&fetched.run.plain), fetched.run.key.clone());
        let range = key.sealed_range(&step);
        let sealed = fetched.sealed.slice(range.start - fetched.start..range.end - fetched.start);
        fetched.run.plain.start = step.end;
        let bytes =
            blocking(move || Ok::<_, crate::Error>(key.decrypt(&step, &sealed.to_bytes()?)?))
                .await?;
        self.fetched = Some(fetched).filter(|fetched| !fetched.run.plain.is_empty());
        Ok(bytes)
    }
}

impl Store {
    /// Reads the first bytes of a range if they are in the folder, or else says where they are.
    fn find(&self, content: u64, range: Range<u64>) -> Result<Found> {
        let view = self.index.view()?;
        if let Some(entry) = view.get::<LogEntry>(&key::log(content))? {
            let (file, step) = (LogFile::open(&self.folder, content, entry)?, first_step(&range));
            let blocks = (step.start / BLOCK_LEN..step.end.div_ceil(BLOCK_LEN))
                .map(|number| file.block(number));
            let bytes = Bytes::from(blocks.collect::<Result<Vec<Bytes>>>()?.concat());
            let skipped = (step.start % BLOCK_LEN) as usize;
            let wanted = bytes.get(skipped..skipped + (step.end - step.start) as usize);
            return Ok(Found::Local(bytes.slice_ref(wanted.ok_or_else(missing)?)));
        }
        let mut rows = view.scan(&key::extents(content), &key::extent(content, range.start + 1));
        let row = rows.next().ok_or_else(missing)??;
        let (extent, end) = (row.decode::<Extent>()?, key::last_number(row.key()));
        let skipped = u64::from(extent.len).checked_sub(end - range.start).ok_or_else(missing)?;
        let start = extent.range().start + skipped;
        let plain = start..start + (range.end.min(end) - range.start).min(MAX_RUN);
        let pack: Pack = view.get(&key::pack(extent.pack))?.ok_or_else(missing)?;
        let key = self.open_pack(extent.pack, &pack)?;
        Ok(match self.read_pack_file(extent.pack, &key, &first_step(&plain)) {
            Some(bytes) => Found::Local(bytes),
            None => Found::Remote(Run {
                pack: packs::Pack { id: pack.blob.id(), len: pack.blob.len },
                key,
                plain,
            }),
        })
    }

    fn open_pack(&self, number: u32, pack: &Pack) -> Result<Arc<OpenPack>> {
        let open = || Ok(Arc::new(self.cipher.open(&pack.header, pack.blob.len.into())?));
        lock(&self.open_packs).try_get_or_insert(number, open).cloned()
    }

    /// A file that is gone or damaged gives nothing, and the network is asked instead.
    fn read_pack_file(&self, number: u32, key: &OpenPack, plain: &Range<u64>) -> Option<Bytes> {
        let (file, range) =
            (File::open(self.folder.pack_file(number)).ok()?, key.sealed_range(plain));
        let mut sealed = vec![0; (range.end - range.start) as usize];
        file.read_exact_at(&mut sealed, range.start).ok()?;
        key.decrypt(plain, &sealed).ok()
    }
}

fn missing() -> crate::Error {
    ErrorKind::Damaged
        .because("the index does not say where an object's bytes are; put the object again")
}
