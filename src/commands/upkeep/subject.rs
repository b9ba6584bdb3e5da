//! The things that `upkeep` looks after, each of which has one ID.

use std::{
    fmt::{self, Display},
    path::PathBuf,
    slice,
};

use floe_chain::Account;
use floe_codec::{AnyId, BlobId, Content, ShardCount};

use crate::{
    args::{Filters, Global, UpkeepArgs},
    commands::{
        quilt::{Selection, add_quilts},
        store::add_file,
    },
    failure::Failure,
    input::Input,
    secrets::Guard,
};

pub(super) struct Subject<'a> {
    paths: &'a [PathBuf],
    /// If it was stored by `quilt store`.
    tags: Option<&'a [String]>,
    filters: &'a Filters,
}

impl Display for Subject<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&Vec::from_iter(self.paths.iter().map(|path| path.to_string_lossy())).join(" "))
    }
}

impl<'a> Subject<'a> {
    pub(super) fn all(args: &'a UpkeepArgs) -> Result<Vec<Self>, Failure> {
        let is_stream = |path: &&PathBuf| {
            path.as_os_str() == "-" || (path.exists() && !path.is_file() && !path.is_dir())
        };
        let streams = args.files.iter().filter(is_stream).count();
        if streams > 0 && (args.epochs.is_some() || args.every.is_some()) {
            return Err(Failure::usage(
                "--epochs and --every read a file more than once; give a file, not a pipe",
            ));
        } else if args.files.iter().filter(|path| path.as_os_str() == "-").count() > 1 {
            return Err(Failure::usage("standard input can be read only once; give `-` once"));
        }
        for path in args.files.iter().filter(|path| !path.is_dir()) {
            Input::new(path)?;
        }
        let one = |path: &'a PathBuf| Self {
            paths: slice::from_ref(path),
            tags: path.is_dir().then_some(&args.tag),
            filters: &args.filters,
        };
        let all: Vec<Self> = match args.quilt {
            true => {
                vec![Self { paths: &args.files, tags: Some(&args.tag), filters: &args.filters }]
            }
            false => args.files.iter().map(one).collect(),
        };
        if !args.tag.is_empty() && all.iter().filter(|subject| subject.tags.is_some()).count() != 1
        {
            return Err(Failure::usage("tags belong to one quilt; give one folder, or --quilt"));
        }
        Ok(all)
    }

    /// Fails if it holds a key that must not be published.
    pub(super) async fn check_for_keys(
        &self,
        global: &Global,
        account: &Account,
    ) -> Result<(), Failure> {
        match self.tags {
            Some(tags) => {
                let selection = Selection::new(self.paths, tags, self.filters)?;
                Guard::after_checking(global, account, &selection.inputs()).await.map(drop)
            }
            None => Guard::after_checking(global, account, &[&Input::new(&self.paths[0])?])
                .await
                .map(drop),
        }
    }

    /// Reads it, and gives each of its blobs to `add`. The last is the one that its ID names.
    pub(super) async fn read(
        &self,
        shards: ShardCount,
        add: impl AsyncFnMut(Content) -> Result<BlobId, Failure>,
    ) -> Result<AnyId, Failure> {
        Ok(match self.tags {
            Some(tags) => {
                let selection = Selection::new(self.paths, tags, self.filters)?;
                selection.warn_of_skipped();
                add_quilts(shards, selection, add).await?.0
            }
            None => add_file(&mut Input::new(&self.paths[0])?, shards, add).await?.0,
        })
    }
}
