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

use crate::{args::UpkeepArgs, catalog::Catalog, failure::Failure, sources, terminal};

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

    /// The ways in which it was stored, of which a folder may have two. There is at least one.
    pub(super) async fn forms(
        &self,
        client: &Client,
        shards: ShardCount,
        catalog: &Catalog,
    ) -> Result<Vec<Form>, Failure> {
        if let Some(form) = &self.form {
            return Ok(vec![form.clone()]);
        }
        let is_kept = async |id: &AnyId| {
            let state = client.chain()?.blob(id.blob()).await?.state;
            Ok::<_, Failure>(!matches!(state, BlobState::Unknown | BlobState::Deleted))
        };
        let [packed, quilts] =
            ["packed", "quilt"].map(|kind| catalog.latest_from(&self.paths[0], kind));
        let mut forms: Vec<Form> = Vec::new();
        // A version that has a parent can't be made again from its files alone.
        let may_match = packed.as_ref().map_or(quilts.is_none(), |(_, origin)| !origin.has_parent);
        if may_match
            && is_kept(
                &objects::identify(self.source(&Form::Packed, client, false)?, shards).await?.0,
            )
            .await?
        {
            forms.push(Form::Packed);
        } else if let Some((id, _)) = packed
            && is_kept(&id).await?
        {
            terminal::warn(format_args!(
                "the files in {self} do not give {id}, which was last stored from there, so the network's own copy of that is used"
            ));
            forms.push(Form::Stored(id));
        }
        let has_quilts = match &quilts {
            Some((id, _)) => is_kept(id).await?,
            None => false,
        };
        if forms.is_empty() || has_quilts {
            forms.push(Form::Quilts);
        }
        Ok(forms)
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
