//! The things that `upkeep` looks after, each of which has one ID.

use std::{
    fmt::{self, Display},
    path::PathBuf,
    slice,
};

use floe_light::Source;

use crate::{
    args::{Filters, UpkeepArgs},
    failure::Failure,
    sources,
};

pub(super) struct Subject<'a> {
    paths: &'a [PathBuf],
    /// This is set if it was stored by `quilt store`.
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
        }
        sources::check_stdin_once(&args.files)?;
        for path in args.files.iter().filter(|path| !path.is_dir()) {
            sources::input(path)?;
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

    /// Lists its files as they are now. With `warns`, it also says what it has left out.
    pub(super) fn source(&self, warns: bool) -> Result<Source, Failure> {
        let Some(tags) = self.tags else { return Ok(sources::input(&self.paths[0])?.into()) };
        let files = sources::file_set(self.paths, tags, self.filters)?;
        if warns {
            sources::warn_of_skipped(&files);
        }
        Ok(files.into())
    }
}
