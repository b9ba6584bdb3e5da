//! Writing the files of a folder to the disk, and never outside the folder that was given.
//!
//! Each step of a path is opened from the folder before it and without following links, so neither a
//! name nor a link that is there already can lead elsewhere.

use std::{
    collections::BTreeSet,
    fs::{self, File},
    io,
    os::fd::OwnedFd,
    path::{Path, PathBuf},
    sync::Arc,
};

use floe_codec::{AnyId, Content, CopyError};
use floe_p2p::compute;
use rustix::{
    fs::{Mode, OFlags, mkdirat, openat},
    io::Errno,
};

use super::{
    AtomicFile, FileEntry, ObjectErrorKind, Objects,
    error::{unsuitable, wrong_kind},
};
use crate::Error;

/// The most bytes that file systems take in a path, and in one step of it.
const MAX_PATH_LEN: usize = 4096;
const MAX_STEP_LEN: usize = 255;

impl Objects {
    /// Writes files from a [listing](Self::list) into `folder`, which it makes if need be, and returns
    /// the sum of their sizes.
    ///
    /// It writes nothing if a name would lead out of the folder. It follows no link inside the folder, and
    /// replaces each file whole or not at all.
    pub async fn save(&self, files: &[FileEntry], folder: impl AsRef<Path>) -> Result<u64, Error> {
        if let Some((name, problem)) = first_unsafe_name(files.iter().map(|file| &*file.name)) {
            return Err(unsuitable(format_args!(
                "the name {name:?} {problem}; choose other files with --name, or give its ID to `floe read`"
            )));
        }
        let (path, mut size) = (folder.as_ref().to_owned(), 0);
        let folder = Arc::new(compute(move || OutputFolder::create(path)).await?);
        for files in Vec::from_iter(files.chunk_by(|a, b| a.id.blob() == b.id.blob())) {
            let columns = |file: &FileEntry| match &file.id {
                AnyId::Patch(_, columns) => Ok(columns.clone()),
                other => Err(wrong_kind(other)),
            };
            let columns: Vec<_> = files.iter().map(columns).collect::<Result<_, _>>()?;
            let quilt = files[0].id.blob();
            self.check_quilt(quilt).await?;
            for (file, patch) in files.iter().zip(self.client.read_patches(quilt, &columns).await?)
            {
                let data = self.decrypt(patch.data).await?;
                size += data.len();
                // The name that was checked is the one in the index. The patch itself may have another.
                let (folder, name) = (folder.clone(), file.name.clone());
                compute(move || folder.write(&name, &data)).await?;
            }
        }
        Ok(size)
    }
}

/// The start of the first name that can't be a file in one folder with the others, and why not.
pub(super) fn first_unsafe_name<'a>(
    names: impl Iterator<Item = &'a str>,
) -> Option<(String, String)> {
    let names: BTreeSet<&str> = names.collect();
    let problem = |name: &str| {
        let is_odd = |step: &str| matches!(step, "" | "." | "..") || step.len() > MAX_STEP_LEN;
        if name.len() > MAX_PATH_LEN || name.split('/').any(is_odd) {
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

/// Whether one file goes inside this target, as opposed to taking its name. A link counts only with a slash after it.
pub(super) fn names_folder(target: &Path) -> bool {
    target.as_os_str().as_encoded_bytes().ends_with(b"/")
        || (target.is_dir() && !target.is_symlink())
}

/// An earlier restore may have made a link of this name, which would lead the next one anywhere.
pub(super) fn refuse_link(folder: &Path) -> Result<(), Error> {
    let shown = folder.display();
    match folder.is_symlink() {
        true => Err(unsuitable(format_args!(
            "{shown} is a link, which a restore does not follow; give {shown}/ to write where it leads"
        ))),
        false => Ok(()),
    }
}

/// Opens the folder that the caller has named, and makes it if need be.
pub(super) fn make_folder(path: &Path) -> Result<OwnedFd, Error> {
    fs::create_dir_all(path).and_then(|()| File::open(path)).map(OwnedFd::from).map_err(|error| {
        unsuitable(format_args!(
            "{} can't be used as a folder ({}); choose another path",
            path.display(),
            error.kind()
        ))
    })
}

pub(super) fn unwritable(path: &Path, error: &io::Error) -> Error {
    let advice = match error.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => "make room",
        _ => "move away what is in its way",
    };
    ObjectErrorKind::Unwritable.because(format_args!(
        "{} can't be written ({}); {advice}, or choose another folder",
        path.display(),
        error.kind()
    ))
}

struct OutputFolder {
    path: PathBuf,
    folder: OwnedFd,
}

impl OutputFolder {
    fn create(path: PathBuf) -> Result<Self, Error> {
        Ok(Self { folder: make_folder(&path)?, path })
    }

    /// Writes or replaces one file, whole or not at all.
    fn write(&self, name: &str, data: &Content) -> Result<(), Error> {
        self.replace(name, data).map_err(|error| unwritable(&self.path.join(name), &error))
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
        let output = AtomicFile::new(folder, last.as_ref())?;
        data.write_to(&output.file).map_err(|error| match error {
            CopyError::Stream(error) => error,
            CopyError::Spill(error) => io::Error::other(error),
        })?;
        output.finish()
    }
}
