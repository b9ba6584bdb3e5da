//! Storing objects.
//!
//! Sources that are one blob each wait in a batch, so that they share their transactions. A large file or
//! a folder is stored blob by blob, as a [`BlobGroup`].

use std::{collections::VecDeque, path::PathBuf, vec};

use floe_codec::{AnyId, BlobId, Content, Encoding, Metadata, ShardCount};
use floe_p2p::compute;

use super::{
    BlobBatch, FileEntry, Input, KeyGuard, Objects, SkipReason, Source, Splitter,
    source::SourceKind,
};
use crate::{BlobGroup, Client, Error, Progress, StoreOptions, Stored, U256};

/// What follows for a file that changes before the payment, and after it.
const UNPAID: &str = ", so nothing was paid for it";
const UNFINISHED: &str =
    " for the upload, and `floe list` shows what was paid for and can be deleted";

/// An object that has been stored.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct StoredObject {
    /// The ID to read it by.
    pub id: AnyId,
    /// Its size in bytes. For a folder, that is the sum over its files.
    pub size: u64,
    /// What was done and paid, for all of its blobs together. The stored size of a packed folder counts only new blobs.
    pub stored: Stored,
    /// The files of a quilt or a folder of quilts, in the order of their names. Other objects have none.
    pub files: Vec<FileEntry>,
    /// The number of regular files in any kind of folder.
    pub file_count: u64,
    /// What a packed folder has left out, or has not kept just as it was.
    pub skipped: Vec<(PathBuf, SkipReason)>,
}

impl StoredObject {
    pub(super) fn new(id: AnyId, size: u64, stored: Stored) -> Self {
        Self { id, size, stored, files: Vec::new(), file_count: 0, skipped: Vec::new() }
    }
}

/// A source that is one blob, and waits in the batch.
struct PendingBlob {
    input: Input,
    metadata: Metadata,
    /// A dry run needs no slivers.
    encoding: Option<Encoding>,
}

/// A write of several sources, for a caller that wants each result as soon as it is there.
pub struct Put {
    client: Client,
    shards: ShardCount,
    options: StoreOptions,
    is_dry_run: bool,
    guard: KeyGuard,
    has_several_sources: bool,
    sources: vec::IntoIter<Source>,
    /// A source of several blobs that waits for the batch before it, so that results keep their order.
    postponed: Option<Splitter>,
    batch: BlobBatch<PendingBlob>,
    results: VecDeque<Result<StoredObject, Error>>,
    failed_inputs: Option<String>,
    /// The blobs of the last object that had several.
    parts: Vec<BlobId>,
}

impl Objects {
    /// Makes sure that the network keeps an object for the term, and pays only for what is missing. So
    /// a call that has failed can be repeated.
    ///
    /// Anyone can read what is stored. Data that holds the paying wallet's key, or the key of a node, fails
    /// with [`SecretKey`](super::ObjectErrorKind::SecretKey) before anything is paid. Only a pipe is checked
    /// part by part as it is stored, and [encrypted](Source::encrypted) data is not checked. Files that merely look like secrets are stored, with a warning in the log.
    pub async fn put(&self, source: Source, options: StoreOptions) -> Result<StoredObject, Error> {
        Ok(self.put_all(vec![source], options).await?.remove(0))
    }

    /// Stores each source as an object of its own, and returns the results in the same order. Sources
    /// that fit in one blob share their transactions.
    pub async fn put_all(
        &self,
        sources: Vec<Source>,
        options: StoreOptions,
    ) -> Result<Vec<StoredObject>, Error> {
        for source in &sources {
            match &source.0 {
                SourceKind::Files(set) => set.log_warnings(),
                SourceKind::Tree(tree) if tree.encryption.is_none() => {
                    tree.hidden_entries()
                        .iter()
                        .for_each(|name| tracing::warn!(name, "publishing a hidden entry"));
                }
                _ => {}
            }
        }
        let mut put = self.begin_put(sources, options, false).await?;
        warn_of_likely_secrets(put.take_likely_secrets())?;
        let mut objects = Vec::new();
        while let Some(object) = put.next(warn_of_likely_secrets).await? {
            objects.push(object);
        }
        Ok(objects)
    }

    /// Checks all that can be checked before anything is paid. A dry run only works out IDs and costs.
    #[doc(hidden)]
    pub async fn begin_put(
        &self,
        sources: Vec<Source>,
        options: StoreOptions,
        is_dry_run: bool,
    ) -> Result<Put, Error> {
        self.client.account()?;
        if !is_dry_run {
            self.client.prepare_to_write().await;
        }
        self.client.check_term(options.epochs).await?;
        let shards = self.client.chain()?.parameters().await?.shards;
        let check = move || {
            sources.iter().try_for_each(|source| match &source.0 {
                SourceKind::Single(input) => {
                    input.check_size(shards, input.known_size().unwrap_or(0))
                }
                SourceKind::Files(set) => {
                    set.check_names().and_then(|()| set.files_per_quilt(shards).map(drop))
                }
                SourceKind::Tree(_) => Ok(()),
            })?;
            Ok::<_, Error>(sources)
        };
        let mut sources = compute(check).await?;
        for source in &mut sources {
            if let SourceKind::Tree(tree) = &mut source.0 {
                Box::pin(tree.read_parent(self)).await?;
            }
        }
        let (guard, rules) =
            (self.check_for_keys(&sources).await?, self.client.chain()?.rules().await?);
        let begin = |sources: Vec<Source>, guard: KeyGuard, is_dry_run: bool| Put {
            client: self.client.clone(),
            shards,
            options,
            is_dry_run,
            guard,
            has_several_sources: sources.len() > 1,
            sources: sources.into_iter(),
            postponed: None,
            batch: BlobBatch::for_storing(rules),
            results: VecDeque::new(),
            failed_inputs: None,
            parts: Vec::new(),
        };
        let budget = self.client.account()?.budget();
        if budget.is_limited() && !is_dry_run && !is_one_payment(&sources, shards) {
            // A pipe can be read only once, so each of its parts is held to the limit as it is paid for.
            let copies = sources.iter().filter_map(Source::reopen).collect();
            budget
                .check(begin(copies, self.check_for_keys(&[]).await?, true).total_cost().await?)?;
        }
        Ok(begin(sources, guard, is_dry_run))
    }
}

fn is_one_payment(sources: &[Source], shards: ShardCount) -> bool {
    let is_one_blob =
        |input: &Input| input.known_size().is_some_and(|size| size <= shards.max_blob_len());
    matches!(sources, [Source(SourceKind::Single(input))] if is_one_blob(input))
}

fn warn_of_likely_secrets(names: Vec<String>) -> Result<(), Error> {
    names.iter().for_each(|name| tracing::warn!(name, "publishing what looks like a secret"));
    Ok(())
}

impl Put {
    /// The names of the files that look like secrets. Nothing has been paid for them yet.
    pub fn take_likely_secrets(&mut self) -> Vec<String> {
        self.guard.take_likely_secrets()
    }

    /// All blobs of the last large file or folder, its manifest included.
    pub fn parts(&self) -> &[BlobId] {
        &self.parts
    }

    /// The inputs that the network's last failure was about, if the caller can't tell that by itself.
    pub fn failed_inputs(&self) -> Option<&str> {
        self.failed_inputs.as_deref()
    }

    /// Returns the result for the next source, or `None` after the last.
    ///
    /// A pipe can't be read ahead. So `review` gets its name here if it looks like a secret, and can stop the
    /// write by failing.
    pub async fn next<E: From<Error>>(
        &mut self,
        mut review: impl FnMut(Vec<String>) -> Result<(), E>,
    ) -> Result<Option<StoredObject>, E> {
        while self.results.is_empty() {
            let Some(splitter) = self.next_source().await? else {
                if self.batch.is_empty() {
                    return Ok(None);
                }
                self.store_batch().await?;
                continue;
            };
            if let Some((input, data)) = splitter.as_single_blob() {
                review(self.check_pipe(input, data, true).await?)?;
                let added = self.add_to_batch(input.clone(), data.clone()).await;
                added.map_err(|error| input.explain(error, UNPAID))?;
                drop(splitter);
                // A dry run quotes all blobs together, because the wallet's storage pays for only some.
                if self.batch.is_full() && !self.is_dry_run {
                    self.store_batch().await?;
                }
            } else if self.batch.is_empty() {
                let may_leave_parts =
                    (splitter.input().is_some() || splitter.has_packs()) && !self.is_dry_run;
                let object = self.store_group(splitter, &mut review).await;
                if object.is_err() && may_leave_parts {
                    tracing::warn!(
                        "any parts that `floe list` shows stay paid for, and another run uses them"
                    );
                }
                return object.map(Some);
            } else {
                self.postponed = Some(splitter);
                self.store_batch().await?;
            }
        }
        Ok(self.results.pop_front().transpose()?)
    }

    async fn total_cost(mut self) -> Result<U256, Error> {
        let mut total = U256::ZERO;
        while let Some(object) = self.next(|_| Ok::<(), Error>(())).await? {
            total = total.saturating_add(object.stored.cost);
        }
        Ok(total)
    }

    async fn next_source(&mut self) -> Result<Option<Splitter>, Error> {
        if let Some(splitter) = self.postponed.take() {
            return Ok(Some(splitter));
        }
        let Some(source) = self.sources.next() else { return Ok(None) };
        (self.client.progress)(Progress::Encoding);
        Splitter::open(source, self.shards).await.map(Some)
    }

    /// Looks for keys in what was read from a pipe, and returns its name if it looks like a secret. Other
    /// inputs were checked before the write began.
    async fn check_pipe(
        &mut self,
        input: &Input,
        data: &Content,
        is_start: bool,
    ) -> Result<Vec<String>, Error> {
        if input.known_size().is_none() && !input.is_encrypted() {
            self.guard.check_data(input, data, is_start).await?;
        }
        Ok(self.guard.take_likely_secrets())
    }

    async fn add_to_batch(&mut self, input: Input, data: Content) -> Result<(), Error> {
        let shards = self.shards;
        let (metadata, encoding) = if self.is_dry_run {
            (compute(move || Metadata::of_content(shards, &data)).await?, None)
        } else {
            let encoding = self.client.encode(data).await?;
            (encoding.metadata().clone(), Some(encoding))
        };
        let layout = metadata.layout();
        self.batch.push(PendingBlob { input, metadata, encoding }, layout);
        Ok(())
    }

    async fn store_batch(&mut self) -> Result<(), Error> {
        let batch = self.batch.take();
        for blob in &batch {
            blob.input.check_unchanged(UNPAID)?;
        }
        let sizes = Vec::from_iter(
            batch.iter().map(|blob| (blob.metadata.id(), blob.metadata.layout().blob_len())),
        );
        let results = if self.is_dry_run {
            self.client.quote(&sizes, self.options).await?
        } else {
            let encodings = Vec::from_iter(batch.iter().filter_map(|blob| blob.encoding.clone()));
            let explain = |error: Error| {
                batch.iter().fold(error, |error, blob| blob.input.explain(error, UNFINISHED))
            };
            self.client.store_all(&encodings, self.options).await.map_err(explain).inspect_err(
                |_| {
                    self.failed_inputs = match &batch[..] {
                        [first, .., last] => Some(format!("{} to {}", first.input, last.input)),
                        [only] if self.has_several_sources => Some(only.input.to_string()),
                        _ => None,
                    };
                },
            )?
        };
        for ((blob, (id, size)), stored) in batch.into_iter().zip(sizes).zip(results) {
            let effect = format!(" and stored, so blob {id} is what it held before");
            let unchanged =
                if self.is_dry_run { Ok(()) } else { blob.input.check_unchanged(&effect) };
            let object =
                StoredObject::new(AnyId::Blob(id), blob.input.size_before_encryption(size), stored);
            self.results.push_back(unchanged.map(|()| object));
        }
        Ok(())
    }

    async fn store_group<E: From<Error>>(
        &mut self,
        mut splitter: Splitter,
        review: &mut impl FnMut(Vec<String>) -> Result<(), E>,
    ) -> Result<StoredObject, E> {
        let new = if self.is_dry_run { BlobGroup::dry_run } else { BlobGroup::new };
        let (mut group, mut is_start) = (new(self.client.clone(), self.options), true);
        let name = splitter.input().map(Input::to_string);
        while let Some(data) = splitter.next_blob().await? {
            if let Some(input) = splitter.input() {
                review(self.check_pipe(input, &data, is_start).await?)?;
            }
            let added = if splitter.has_packs() {
                group.add_pack(data).await
            } else {
                Box::pin(group.keep(splitter.shared_packs())).await?;
                group.add(data).await
            };
            let added = added.map_err(|error| match splitter.input() {
                Some(input) => input.explain(error, ""),
                None => error,
            });
            splitter.record(added.inspect_err(|_| self.failed_inputs = name.clone())?);
            is_start = false;
        }
        self.parts = group.blob_ids().collect();
        let stored =
            group.finish(&splitter.id()).await.inspect_err(|_| self.failed_inputs = name)?;
        Ok(splitter.into_object(stored))
    }
}
