//! Packs, which are ordinary blobs that hold many small pieces of data end to end.
//!
//! This module knows nothing of what the pieces are. It writes packs, reads pieces of them as ranges, and says
//! which packs are no longer worth their bill.

mod cipher;

use std::{
    collections::{BTreeMap, HashSet},
    mem,
    ops::Range,
    sync::Arc,
};

use bytes::Bytes;
use floe_codec::{Axis, BlobId, Content, Encoding, ShardCount, Span, Spool};
use floe_p2p::load;
use futures::{FutureExt as _, StreamExt as _, TryStreamExt as _, future::BoxFuture, stream};

pub use self::cipher::{OpenPack, PackCipher};
use super::{CONCURRENT_LOOKUPS, ObjectErrorKind, Objects};
use crate::Error;

/// The longest pack. The least that can be read of a blob is one row, which is 100 KB of this at 1,000 shards.
pub const MAX_PACK_LEN: u32 = 32 << 20;
/// Packs that wait for others are stored once they have this many bytes together.
pub const MAX_BATCH_LEN: u64 = 240 << 20;
/// The bytes of a pack that go to its temporary file at a time.
const BUFFER_LEN: usize = 1 << 20;
/// Pieces that are no further apart are read as one range.
const MAX_GAP: u32 = 32 << 10;

/// Where a piece is. A pack has a number, so that a piece can be referred to before the pack's ID is known.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Location {
    /// The pack's number.
    pub pack: u32,
    /// Where the piece starts in it.
    pub offset: u32,
    /// The piece's length.
    pub len: u32,
}

impl Location {
    fn range(self) -> Range<u64> {
        self.offset.into()..u64::from(self.offset) + u64::from(self.len)
    }
}

/// A pack that has been encoded.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Pack {
    /// Its blob.
    pub id: BlobId,
    /// The length of that.
    pub len: u32,
}

impl Pack {
    /// Whether copying the `live` bytes that are still in use is cheaper before long than keeping all of it.
    pub(super) fn is_mostly_dead(self, live: u64) -> bool {
        2 * live < u64::from(self.len)
    }

    /// Whether it fills less than a quarter of what the smallest blob is billed for. Its bytes then ride along in
    /// another pack for next to nothing.
    pub fn is_tiny(self, shards: ShardCount) -> bool {
        let smallest = 2 * shards.threshold(Axis::Primary) * shards.threshold(Axis::Secondary);
        4 * (self.len as usize) < smallest
    }
}

/// Whether enough packs wait to share their transactions. More would take too much room in temporary files.
pub fn is_full_batch(waiting: &[Encoding]) -> bool {
    let bytes: u64 = waiting.iter().map(|blob| blob.metadata().layout().blob_len()).sum();
    waiting.len() >= 16 || bytes >= MAX_BATCH_LEN
}

pub(super) fn malformed(what: &str) -> Error {
    ObjectErrorKind::Malformed
        .because(format_args!("the folder is malformed ({what}); ask its writer to store it again"))
}

/// Gives the bytes in a range of a pack.
pub trait PackSource: Send + Sync {
    /// Reads them.
    fn read(&self, pack: Pack, range: Range<u64>) -> BoxFuture<'_, Result<Content, Error>>;
}

/// Reads packs from the network.
pub struct StoredPacks {
    objects: Objects,
    /// The packs that have the length which was claimed for them. A false one could make a reader fetch a far larger blob.
    verified: tokio::sync::Mutex<HashSet<Pack>>,
}

impl StoredPacks {
    /// Pieces share rows, so a reader that has no cache gets one.
    pub fn new(objects: Objects) -> Self {
        const CACHE_SIZE: u64 = 256 << 20;
        let objects =
            if objects.cache.is_some() { objects } else { objects.with_cache(CACHE_SIZE) };
        Self { objects, verified: Default::default() }
    }
}

impl PackSource for StoredPacks {
    fn read(&self, pack: Pack, range: Range<u64>) -> BoxFuture<'_, Result<Content, Error>> {
        let read = async move {
            let mut span = Span { blob: pack.id, blob_len: pack.len.into(), range };
            if !self.verified.lock().await.contains(&pack) {
                if self.objects.locate(pack.id).await?.blob_len != span.blob_len {
                    return Err(malformed("a pack has another length than the root says"));
                }
                self.verified.lock().await.insert(pack);
            }
            let mut pieces: Vec<Content> = Vec::new();
            while !span.range.is_empty() {
                let piece = self.objects.read_start(&span).await?;
                if piece.is_empty() {
                    return Err(Error::NoFolder(pack.id));
                }
                span.range.start += piece.len();
                pieces.push(piece);
            }
            Ok(pieces.into_iter().collect())
        };
        read.boxed()
    }
}

/// Some packs by their numbers, and where to read them. Clones share both.
#[derive(Clone)]
pub(super) struct PackReader {
    pub(super) packs: Arc<BTreeMap<u32, Pack>>,
    pub(super) source: Arc<dyn PackSource>,
}

impl PackReader {
    /// The pack that holds all of a location.
    pub(super) fn pack_of(&self, location: Location) -> Result<Pack, Error> {
        let holds = |pack: &Pack| location.range().end <= pack.len.into();
        self.packs
            .get(&location.pack)
            .copied()
            .filter(holds)
            .ok_or_else(|| malformed("a piece is in no pack"))
    }

    pub(super) async fn read(&self, location: Location) -> Result<Bytes, Error> {
        Ok(load(self.source.read(self.pack_of(location)?, location.range()).await?).await?)
    }

    /// The pieces at these locations, in the same order. It holds on to no more than their bytes.
    pub(super) async fn read_all(&self, locations: &[Location]) -> Result<Vec<Bytes>, Error> {
        let mut order = Vec::from_iter(locations.iter().copied().zip(0_usize..));
        order.sort_unstable();
        let mut runs: Vec<(Location, Vec<(Location, usize)>)> = Vec::new();
        for (next, index) in order {
            // This also shows that the sums below are small.
            self.pack_of(next)?;
            match runs.last_mut() {
                Some((run, pieces))
                    if run.pack == next.pack && next.offset <= run.offset + run.len + MAX_GAP =>
                {
                    run.len = run.len.max(next.offset + next.len - run.offset);
                    pieces.push((next, index));
                }
                _ => runs.push((next, vec![(next, index)])),
            }
        }
        let read = |(run, pieces): (Location, Vec<(Location, usize)>)| async move {
            let all = self.source.read(self.pack_of(run)?, run.range()).await?;
            let start = u64::from(run.offset);
            let part =
                |piece: Location| all.slice(piece.range().start - start..piece.range().end - start);
            let is_dense =
                pieces.windows(2).all(|two| two[0].0.range().end == two[1].0.range().start);
            let mut joined = load(if is_dense {
                all.clone()
            } else {
                pieces.iter().map(|(piece, _)| part(*piece)).collect()
            })
            .await?;
            Ok::<_, Error>(Vec::from_iter(
                pieces
                    .into_iter()
                    .map(|(piece, index)| (index, joined.split_to(piece.len as usize))),
            ))
        };
        let (mut found, mut reads) = (
            vec![Bytes::new(); locations.len()],
            stream::iter(runs).map(read).buffer_unordered(CONCURRENT_LOOKUPS),
        );
        while let Some(pieces) = reads.try_next().await? {
            pieces.into_iter().for_each(|(index, piece)| found[index] = piece);
        }
        Ok(found)
    }
}

/// Takes each pack when it is full, with its number. It may block.
pub type PackSink = Box<dyn FnMut(u32, Content) -> Result<(), Error> + Send>;

/// Fills one pack after the other. All its calls block.
pub struct PackWriter {
    sink: PackSink,
    max_len: u32,
    number: u32,
    len: u32,
    spool: Spool,
    kept: Vec<Content>,
    buffer: Vec<u8>,
}

impl PackWriter {
    /// The packs get the numbers from `first` on.
    pub(super) fn new(shards: ShardCount, first: u32, sink: PackSink) -> Self {
        Self::with_max_len(shards.max_blob_len().min(MAX_PACK_LEN.into()) as u32, first, sink)
    }

    /// The same for packs of another length.
    pub fn with_max_len(max_len: u32, first: u32, sink: PackSink) -> Self {
        Self {
            sink,
            max_len,
            number: first,
            len: 0,
            spool: Self::spool(),
            kept: Vec::new(),
            buffer: Vec::new(),
        }
    }

    fn spool() -> Spool {
        Spool::with_memory(BUFFER_LEN as u64)
    }

    pub(super) fn max_len(&self) -> u32 {
        self.max_len
    }

    /// The bytes in the pack that is being filled.
    pub(super) fn len(&self) -> u32 {
        self.len
    }

    /// Makes the packs shorter from now on.
    pub(super) fn limit_to(&mut self, max_len: u32) {
        self.max_len = self.max_len.min(max_len);
    }

    /// Adds a piece, which must fit in an empty pack after its number.
    pub fn append(&mut self, piece: &[u8]) -> Result<Location, Error> {
        if self.len as usize + piece.len() > self.max_len as usize {
            self.close_pack()?;
        }
        // A pack starts with its number, so that no two are the same blob. A reader counts the pages of each blob.
        if self.len == 0 {
            self.buffer.extend(self.number.to_le_bytes());
            self.len = self.buffer.len() as u32;
        }
        let location = Location { pack: self.number, offset: self.len, len: piece.len() as u32 };
        self.len += location.len;
        self.buffer.extend_from_slice(piece);
        if self.buffer.len() >= BUFFER_LEN {
            self.flush()?;
        }
        Ok(location)
    }

    fn flush(&mut self) -> Result<(), Error> {
        self.kept.push(self.spool.keep(mem::take(&mut self.buffer).into())?);
        Ok(())
    }

    /// Passes the current pack on, unless it is empty.
    pub fn close_pack(&mut self) -> Result<(), Error> {
        if self.len == 0 {
            return Ok(());
        }
        self.flush()?;
        let (number, pack) = (self.number, self.kept.drain(..).collect());
        self.number =
            number.checked_add(1).ok_or_else(|| malformed("its packs have no numbers left"))?;
        (self.len, self.spool) = (0, Self::spool());
        (self.sink)(number, pack)
    }
}
