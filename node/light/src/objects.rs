//! Storing and reading whole objects: bytes, files of any size, and folders.
//!
//! [`Objects`] takes a [`Source`] and returns one ID, or takes any ID and returns its bytes. It decides
//! whether an object is one blob, a large file in parts, a packed folder, a quilt, or a folder of several quilts.
//!
//! ```no_run
//! use floe_light::{Client, Objects, Source, StoreOptions};
//!
//! # async fn run(client: Client) -> Result<(), floe_light::Error> {
//! let objects = Objects::new(client);
//! let video = objects.put(Source::file("video.mp4")?, StoreOptions::for_epochs(5)).await?;
//!
//! let mut download = objects.get(&video.id, 1_000..2_000).await?;
//! while let Some(chunk) = download.chunk().await? {
//!     println!("{} bytes", chunk.len());
//! }
//! # Ok(()) }
//! ```
//!
//! | The ID of | `get` | `list`, `find` | `status` | `extend`, `delete` |
//! |---|---|---|---|---|
//! | a blob | its bytes | its files, if it is a quilt | the blob | the blob |
//! | a large file | its bytes | refused | all of its blobs | all of its blobs |
//! | a packed folder | refused; see [`PackedFolder`] | the same | all of its blobs | all of its blobs |
//! | a folder of quilts | refused | its files | all of its blobs | all of its blobs |
//! | a patch, which is one file of a quilt | its bytes | refused | its quilt | refused |

mod atomic_file;
mod batch;
mod cache;
mod decrypt;
mod download;
mod error;
mod file_set;
mod find;
mod folders;
mod get;
mod hidden_names;
mod input;
mod inventory;
mod list;
mod packed;
#[doc(hidden)]
pub mod packs;
mod put;
mod save;
mod secrets;
mod sites;
mod source;
mod split;
mod status;
mod walk;

use std::{fmt, path::PathBuf, sync::Arc};

use floe_chain::{BlobState, Registration};
use floe_codec::{AnyId, BlobId, Check, Folder, LargeFile, Span};
use futures::{StreamExt as _, TryStreamExt as _, future::BoxFuture, stream};

pub(crate) use self::packed::Root;
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub use self::packed::fuzzing;
#[doc(hidden)]
pub use self::{
    atomic_file::AtomicFile,
    batch::BlobBatch,
    cache::MAX_CACHED_FILES,
    hidden_names::has_hidden_names,
    input::Input,
    inventory::OwnedObject,
    put::Put,
    secrets::{KeyGuard, check_text},
    sites::{Publication, Site, SiteName, SiteVersion},
    split::{Splitter, identify},
};
use self::{cache::Cache, error::wrong_kind};
pub use self::{
    download::Download,
    error::{ObjectError, ObjectErrorKind},
    file_set::FileSet,
    list::FileEntry,
    packed::{EntryKind, FileTree, FolderEntry, Listing, PackedFolder, Restored},
    put::StoredObject,
    source::Source,
    status::ObjectStatus,
    walk::{Filters, SkipReason},
};
use crate::{Client, Error, Identities, Stored};

/// The number of blobs that one call asks the network about at a time.
pub(crate) const CONCURRENT_LOOKUPS: usize = 8;

/// Fails for a blob that a server must not serve.
#[doc(hidden)]
pub type BlobFilter = Arc<dyn Fn(BlobId) -> BoxFuture<'static, Result<(), Error>> + Send + Sync>;

/// Stores, reads, lists, extends and deletes objects. Clones share their client and their cache.
#[derive(Clone)]
pub struct Objects {
    client: Client,
    check: Check,
    cache: Option<Arc<Cache>>,
    /// It is only ever set together with a cache.
    filter: Option<BlobFilter>,
    identities: Option<Identities>,
    reads_whole_blobs: bool,
    /// Folders beside the working folder that may be, or may contain, a node's folder.
    node_search_path: Arc<[PathBuf]>,
}

impl fmt::Debug for Objects {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Objects").field("client", &self.client).finish_non_exhaustive()
    }
}

impl Objects {
    /// Works through `client`, which needs a wallet only for writes, and which reports the progress.
    pub fn new(client: Client) -> Self {
        Self {
            client,
            check: Check::Default,
            cache: None,
            filter: None,
            identities: None,
            reads_whole_blobs: false,
            node_search_path: Arc::default(),
        }
    }

    /// Guards reads against a dishonest writer with this check, instead of [`Check::Default`].
    pub fn with_check(self, check: Check) -> Self {
        Self { check, ..self }
    }

    /// Decrypts all that it reads and lists with one of these identities. It then refuses what is not encrypted.
    pub fn with_identities(self, identities: Identities) -> Self {
        Self { identities: Some(identities), ..self }
    }

    /// Keeps up to `size` bytes of what was read lately in temporary files, and bounds the memory of
    /// all concurrent reads together. Each read still asks the network whether the object is stored.
    ///
    /// Ranges share the slivers that hold them, and ranges that follow one another are read ahead.
    pub fn with_cache(self, size: u64) -> Self {
        Self { cache: Some(Arc::new(Cache::new(size))), ..self }
    }

    /// Has a cache, and reads no blob that `filter` refuses.
    #[doc(hidden)]
    pub fn for_server(client: Client, cache_size: u64, filter: BlobFilter) -> Self {
        Self { filter: Some(filter), ..Self::new(client).with_cache(cache_size) }
    }

    /// Downloads each blob in one go. That takes fewer round trips, but the first bytes come later.
    #[doc(hidden)]
    pub fn reading_whole_blobs(self) -> Self {
        Self { reads_whole_blobs: true, ..self }
    }

    /// Also refuses to store the keys of nodes that are in these folders or one level below them.
    #[doc(hidden)]
    pub fn with_node_search_path(self, folders: Vec<PathBuf>) -> Self {
        Self { node_search_path: folders.into(), ..self }
    }

    /// The client, for what concerns single blobs, the chain or the nodes.
    pub fn client(&self) -> &Client {
        &self.client
    }

    /// The wallet's registrations, oldest first, each with the ID that it was stored under. Every part
    /// of a large file or a folder has a registration of its own.
    pub async fn registrations(
        &self,
        includes_ended: bool,
    ) -> Result<Vec<(AnyId, Registration)>, Error> {
        let mut all = self.client.list().await?;
        all.retain(|own| includes_ended || own.state.is_live());
        let with_id =
            |own: Registration| async move { Ok((self.client.full_id(&own).await?, own)) };
        stream::iter(all).map(with_id).buffered(CONCURRENT_LOOKUPS).try_collect().await
    }

    /// Adds `epochs` to the wallet's term for all blobs of an object.
    pub async fn extend(&self, id: &AnyId, epochs: u32) -> Result<Stored, Error> {
        self.client.extend_all(refuse_patch(id)?, epochs).await
    }

    /// Ends the wallet's term for all blobs of an object, except for those that another of its objects
    /// shares. Returns the state of the blob that the ID names, which other wallets may keep alive.
    pub async fn delete(&self, id: &AnyId) -> Result<BlobState, Error> {
        self.client.delete_all(refuse_patch(id)?).await
    }

    /// Makes sure that a blob is stored and may be served, and returns a span of all its bytes. It asks
    /// the network each time, whatever the cache has.
    #[doc(hidden)]
    pub async fn locate(&self, blob: BlobId) -> Result<Span, Error> {
        self.check_allowed(blob).await?;
        let blob_len = self.client.size(blob).await?;
        Ok(Span { blob, blob_len, range: 0..blob_len })
    }

    async fn read_folder(&self, manifest: BlobId) -> Result<Folder, Error> {
        let Some(cache) = &self.cache else { return self.client.read_folder(manifest).await };
        let span = self.locate(manifest).await?;
        let folder = cache.manifest(&self.client, &span, Folder::has_len, Folder::parse).await?;
        folder.ok_or(Error::NoFolder(manifest))
    }

    async fn read_large_file(&self, manifest: BlobId) -> Result<LargeFile, Error> {
        let Some(cache) = &self.cache else { return self.client.read_large_file(manifest).await };
        let span = self.locate(manifest).await?;
        let file =
            cache.manifest(&self.client, &span, LargeFile::has_len, LargeFile::parse).await?;
        file.ok_or(Error::NoFile(manifest))
    }

    /// Fails for a blob that must not be served.
    async fn check_allowed(&self, blob: BlobId) -> Result<(), Error> {
        match &self.filter {
            Some(filter) => filter(blob).await,
            None => Ok(()),
        }
    }
}

/// A patch is paid for with its quilt, so changing its term would change that of other files too.
fn refuse_patch(id: &AnyId) -> Result<&AnyId, Error> {
    if matches!(id, AnyId::Patch(..)) { Err(wrong_kind(id)) } else { Ok(id) }
}
