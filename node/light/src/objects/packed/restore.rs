//! Restoring a packed folder: deciding what has to be fetched, and fetching that while the part before it is written.

use std::{
    fs,
    io::Read as _,
    os::unix::ffi::OsStrExt as _,
    path::{Path, PathBuf},
};

use bytes::Bytes;
use floe_p2p::compute;

use super::{
    Index,
    format::{Body, Chunks, Entry},
    target::{Step, Target, partial_name},
    traverse::{ChunkCursor, PageLoader, Traversal, Visit},
    tree::{modified, open_no_follow},
};
use crate::Error;

/// A batch has about this many bytes of chunks, or this many steps. Two batches are in memory at a time.
const BATCH_BYTES: u64 = 32 << 20;
const BATCH_STEPS: usize = 8192;

/// What a restore has left on the disk.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Restored {
    /// The number of regular files, including those that were there already.
    pub files: u64,
    /// The sum of their sizes.
    pub size: u64,
}

impl Restored {
    pub(in crate::objects) fn new(files: u64, size: u64) -> Self {
        Self { files, size }
    }
}

pub(super) async fn run(index: Index, entry: Entry, path: &Path) -> Result<Restored, Error> {
    let (path, keys) = (path.to_owned(), index.keys.clone());
    let (mut target, entry) = compute(move || Target::open(path, entry, keys)).await?;
    let checker = PageLoader::for_many(index.clone());
    let traversal = Traversal::new(PageLoader::for_many(index), PathBuf::new(), &entry, true);
    let mut planner = Planner {
        existing: (!target.was_empty).then(|| target.path.clone()),
        traversal,
        checker,
        file: None,
        first: None,
        restored: Restored::default(),
    };
    if !matches!(entry.body, Body::Folder(_)) {
        let name = Path::new(std::ffi::OsStr::from_bytes(&entry.name));
        planner.first = Some(planner.plan(name, entry.clone()).await?);
    }
    let mut batch = planner.next_batch().await?;
    while !batch.0.is_empty() {
        let write = compute(move || target.apply(batch.0, batch.1).map(|()| target));
        // What has been fetched is written even if the next fetch fails.
        let (written, next) = tokio::join!(write, planner.next_batch());
        (target, batch) = (written?, next?);
    }
    compute(move || target.finish(&entry)).await.map(|()| planner.restored)
}

struct Planner {
    /// The target, if it may have some of the files already.
    existing: Option<PathBuf>,
    traversal: Traversal,
    /// Reads the pages of files that are compared with the disk.
    checker: PageLoader,
    /// The file whose chunks are being planned.
    file: Option<ChunkCursor>,
    /// The step for a file or a link that is restored by itself, and so is in no traversal.
    first: Option<Step>,
    restored: Restored,
}

impl Planner {
    /// The next steps, and the stored bytes of the chunks among them. There are none after the last.
    async fn next_batch(&mut self) -> Result<(Vec<Step>, Vec<Bytes>), Error> {
        let (mut steps, mut locations, mut bytes) = (Vec::new(), Vec::new(), 0);
        while bytes < BATCH_BYTES
            && steps.len() < BATCH_STEPS
            && let Some(step) = self.next_step().await?
        {
            if let Step::Write(chunk) = &step {
                locations.push(chunk.location);
                bytes += u64::from(chunk.location.len);
            }
            steps.push(step);
        }
        Ok((steps, self.traversal.loader.index.packs.read_all(&locations).await?))
    }

    async fn next_step(&mut self) -> Result<Option<Step>, Error> {
        if let Some(step) = self.first.take() {
            return Ok(Some(step));
        } else if let Some(file) = &mut self.file {
            let chunk = file.next(&mut self.traversal.loader).await?;
            self.file.take_if(|_| chunk.is_none());
            return Ok(Some(chunk.map_or(Step::CloseFile, |(_, chunk)| Step::Write(chunk))));
        }
        Ok(match self.traversal.next().await? {
            Some(Visit::Entry(entry)) => {
                let path = self.traversal.path().to_owned();
                Some(self.plan(&path, entry).await?)
            }
            Some(Visit::Leave(folder)) => Some(Step::LeaveFolder(folder)),
            None => None,
        })
    }

    /// Returns the first step for the entry at this path inside the target.
    ///
    /// It only reads the disk, and a link on the way may mislead it. The target then refuses that link before any of these steps.
    async fn plan(&mut self, path: &Path, entry: Entry) -> Result<Step, Error> {
        let chunks = match &entry.body {
            Body::File(chunks) => chunks,
            Body::Folder(_) => return Ok(Step::EnterFolder(entry)),
            Body::Link(_) => return Ok(Step::Link(entry)),
        };
        self.restored.files += 1;
        self.restored.size += entry.size;
        let mut start = 0;
        if let Some(path) = self.existing.as_ref().map(|top| top.join(path)) {
            let is_there = |found: fs::Metadata| {
                found.is_file() && (found.len(), modified(&found)) == (entry.size, entry.modified)
            };
            // Some tools give every file the same time, so the content decides.
            let is_compared = fs::symlink_metadata(&path).is_ok_and(is_there);
            if is_compared && self.sound_len(path.clone(), chunks, entry.size).await? == entry.size
            {
                return Ok(Step::KeepFile(entry));
            } else if let Some(name) = partial_name(&entry).filter(|_| !is_compared) {
                start = self.sound_len(path.with_file_name(name), chunks, entry.size).await?;
            }
        }
        self.file = Some(ChunkCursor::new(chunks, entry.size, start));
        Ok(Step::OpenFile(entry, start))
    }

    /// The length of the whole chunks that a file on the disk starts with.
    async fn sound_len(&mut self, path: PathBuf, chunks: &Chunks, size: u64) -> Result<u64, Error> {
        let Ok(mut file) = open_no_follow(&path) else {
            return Ok(0);
        };
        let mut cursor = ChunkCursor::new(chunks, size, 0);
        while let Some((offset, chunk)) = cursor.next(&mut self.checker).await? {
            let (keys, mut bytes) = (self.checker.index.keys.clone(), vec![0; chunk.size as usize]);
            let is_sound: bool;
            (is_sound, file) = compute(move || {
                (file.read_exact(&mut bytes).is_ok() && keys.hash(&bytes) == chunk.hash, file)
            })
            .await;
            if !is_sound {
                return Ok(offset);
            }
        }
        Ok(size)
    }
}
