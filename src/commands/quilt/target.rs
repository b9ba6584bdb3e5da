//! The folder that `quilt read` writes to, and never outside of.
//!
//! Each step of a path is opened from the folder before it and without following links, so neither a
//! name nor a link that is there already can lead elsewhere.

use std::{
    collections::BTreeSet,
    fs::{self, File},
    io,
    os::fd::OwnedFd,
    path::{Path, PathBuf},
};

use floe_codec::{Content, CopyError};
use rustix::{
    fs::{Mode, OFlags, mkdirat, openat},
    io::Errno,
};

use crate::{draft::Draft, failure::Failure};

/// The bytes in a path, and in one step of it, that file systems take.
const MAX_LEN: (usize, usize) = (4096, 255);

/// The start of the first name that can't be a file in one folder with the others, and why not.
pub(super) fn unfit<'a>(names: impl Iterator<Item = &'a str>) -> Option<(String, String)> {
    let names: BTreeSet<&str> = names.collect();
    let problem = |name: &str| {
        let is_odd = |step: &str| matches!(step, "" | "." | "..") || step.len() > MAX_LEN.1;
        if name.len() > MAX_LEN.0 || name.split('/').any(is_odd) {
            return Some("is no path inside the folder".to_owned());
        }
        let file = name
            .match_indices('/')
            .map(|(at, _)| &name[..at])
            .find(|outer| names.contains(outer))?;
        Some(format!("is no path inside the folder, since {file:?} is a file too"))
    };
    names.iter().find_map(|name| Some((name.chars().take(200).collect(), problem(name)?)))
}

pub(super) struct Target {
    path: PathBuf,
    folder: OwnedFd,
}

impl Target {
    /// Makes the folder, unless one of the names can't be a file in it.
    pub(super) fn new<'a>(
        path: &Path,
        names: impl Iterator<Item = &'a str>,
    ) -> Result<Self, Failure> {
        if let Some((name, problem)) = unfit(names) {
            return Err(Failure::usage(format_args!(
                "the name {name:?} {problem}; choose other files with --name, or give its ID to `floe read`"
            )));
        }
        let folder = fs::create_dir_all(path).and_then(|()| File::open(path)).map_err(|error| {
            Failure::usage(format_args!(
                "{} can't be used as a folder ({}); choose another path",
                path.display(),
                error.kind()
            ))
        })?;
        Ok(Self { path: path.to_owned(), folder: folder.into() })
    }

    /// Writes or replaces one file, whole or not at all.
    pub(super) fn write(&self, name: &str, data: &Content) -> Result<(), Failure> {
        self.replace(name, data).map_err(|error| {
            let path = self.path.join(name);
            Failure::failed(format_args!(
                "{} can't be written ({}); move away what is in its way, or choose another folder",
                path.display(),
                error.kind()
            ))
        })
    }

    fn replace(&self, name: &str, data: &Content) -> io::Result<()> {
        let (mut steps, mut folder) = (name.split('/'), self.folder.try_clone()?);
        let last = steps.next_back().unwrap_or(name);
        for step in steps {
            match mkdirat(&folder, step, Mode::from_raw_mode(0o777)) {
                Ok(()) | Err(Errno::EXIST) => {}
                Err(error) => return Err(error.into()),
            }
            folder = openat(
                &folder,
                step,
                OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC,
                Mode::empty(),
            )?;
        }
        let draft = Draft::new(folder, last.as_ref())?;
        data.write_to(&draft.file).map_err(|error| match error {
            CopyError::Stream(error) => error,
            CopyError::Spill(error) => io::Error::other(error),
        })?;
        draft.finish()
    }
}
