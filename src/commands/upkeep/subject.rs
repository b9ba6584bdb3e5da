//! The things that `upkeep` looks after, each of which has one ID.

use std::{
    fmt::{self, Display},
    path::PathBuf,
    slice,
};

use floe_chain::BlobState;
use floe_codec::{AnyId, ShardCount};
use floe_light::{
    Client, Source,
    objects::{self, FileTree},
};

use crate::{args::UpkeepArgs, catalog::Catalog, failure::Failure, sources};

/// How a subject was stored.
#[derive(Debug, Clone)]
pub(super) enum Form {
    File,
    Quilts,
    Packed,
    /// There is no copy on this machine, or not of all blobs, so the network's own is used.
    Stored(AnyId),
}

pub(super) struct Subject<'a> {
    paths: &'a [PathBuf],
    /// For a folder that may have been stored in either way, this is found out in each pass.
    form: Option<Form>,
    args: &'a UpkeepArgs,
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
        }
        sources::check_stdin_once(&args.files)?;
        let one = |path: &'a PathBuf| {
            let form = match path
                .to_str()
                .and_then(|text| text.parse::<AnyId>().ok())
                .filter(|_| !path.exists() && !args.quilt)
            {
                Some(id) => Some(Form::Stored(id)),
                None if sources::is_folder(path) => (!args.tag.is_empty()).then_some(Form::Quilts),
                None => sources::input(path).map(|_| Some(Form::File))?,
            };
            Ok(Self { paths: slice::from_ref(path), form, args })
        };
        let mut all: Vec<Self> = args.files.iter().map(one).collect::<Result<_, Failure>>()?;
        if args.quilt {
            all = vec![Self { paths: &args.files, form: Some(Form::Quilts), args }];
        }
        if !args.tag.is_empty()
            && all.iter().filter(|subject| matches!(subject.form, Some(Form::Quilts))).count() != 1
        {
            return Err(Failure::usage("tags belong to one quilt; give one folder, or --quilt"));
        }
        Ok(all)
    }

    /// A folder is taken for a packed one if the chain knows it as that. A version that has a parent can't be made again
    /// from its files alone, so it is found by the `catalog`. Any other folder is taken for quilts.
    pub(super) async fn form(
        &self,
        client: &Client,
        shards: ShardCount,
        catalog: &Catalog,
    ) -> Result<Form, Failure> {
        if let Some(form) = &self.form {
            return Ok(form.clone());
        }
        match catalog.latest_from(&self.paths[0]) {
            Some((id, origin)) if origin.has_parent => return Ok(Form::Stored(id)),
            Some((_, origin)) if origin.kind == "quilt" => return Ok(Form::Quilts),
            Some((AnyId::Packed(_), _)) => return Ok(Form::Packed),
            _ => {}
        }
        let (id, _) = objects::identify(self.source(&Form::Packed, client, false)?, shards).await?;
        Ok(if client.chain()?.blob(id.blob()).await?.state == BlobState::Unknown {
            Form::Quilts
        } else {
            Form::Packed
        })
    }

    /// Lists its files as they are now. With `warns`, it also says what it has left out.
    pub(super) fn source(
        &self,
        form: &Form,
        client: &Client,
        warns: bool,
    ) -> Result<Source, Failure> {
        let source: Source = match form {
            Form::Quilts => {
                let files = sources::file_set(self.paths, &self.args.tag, &self.args.filters)?;
                if warns {
                    sources::warn_of_skipped(files.skipped());
                    sources::warn_of_unused(files.unused_patterns());
                }
                files.into()
            }
            Form::Packed => FileTree::new(&self.paths[0], &(&self.args.filters).into())?.into(),
            Form::File | Form::Stored(_) => sources::input(&self.paths[0])?.into(),
        };
        sources::encrypted(source, self.args.encrypt.for_wallet(client)?.as_ref())
    }
}
