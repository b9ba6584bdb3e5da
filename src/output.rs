//! The file that a read writes: whole, or not at all.

use std::{
    fs::{self, File, Permissions},
    io::{self, Write as _},
    os::unix::fs::PermissionsExt as _,
    path::{Path, PathBuf},
};

use tempfile::NamedTempFile;

use crate::failure::Failure;

pub(crate) struct Output {
    given: PathBuf,
    /// The file to replace, past any links. A device or a pipe has none, and is written to.
    target: Option<PathBuf>,
}

impl Output {
    /// Checks that the file can be written, before anything is downloaded for it.
    pub(crate) fn new(path: &Path) -> Result<Self, Failure> {
        let shown = path.display();
        let target = match fs::metadata(path) {
            found
                if found.as_ref().is_ok_and(fs::Metadata::is_dir)
                    || path.to_string_lossy().ends_with('/') =>
            {
                return Err(Failure::usage(format_args!(
                    "{shown} is a folder; give -o a file's name"
                )));
            }
            Ok(metadata)
                if !metadata.is_file() || path.starts_with("/dev/fd") || path == "/dev/stdout" =>
            {
                None
            }
            _ => Some(fs::canonicalize(path).unwrap_or_else(|_| path.to_owned())),
        };
        if let Some(Err(error)) = target.as_deref().map(draft_beside) {
            let problem = if error.kind() == io::ErrorKind::NotFound {
                "its folder does not exist".into()
            } else {
                error.kind().to_string()
            };
            return Err(Failure::usage(format_args!(
                "{shown} can't be written ({problem}); choose another path"
            )));
        }
        Ok(Self { given: path.to_owned(), target })
    }

    pub(crate) fn write(&self, data: &[u8]) -> Result<(), Failure> {
        let written = match &self.target {
            None => File::options()
                .append(true)
                .open(&self.given)
                .and_then(|mut file| file.write_all(data)),
            Some(target) => replace(target, data),
        };
        written.map_err(|error| {
            Failure::failed(format_args!(
                "{} can't be written ({}); choose another path",
                self.given.display(),
                error.kind()
            ))
        })
    }
}

fn draft_beside(target: &Path) -> io::Result<NamedTempFile> {
    let folder = target.parent().filter(|folder| !folder.as_os_str().is_empty());
    // The umask narrows this as for any new file.
    let permissions = Permissions::from_mode(0o666);
    tempfile::Builder::new()
        .prefix(".floe-")
        .permissions(permissions)
        .tempfile_in(folder.unwrap_or(Path::new(".")))
}

fn replace(target: &Path, data: &[u8]) -> io::Result<()> {
    let mut draft = draft_beside(target)?;
    let existing = fs::metadata(target).ok();
    if let Some(existing) = &existing {
        draft.as_file().set_permissions(existing.permissions())?;
    }
    draft.write_all(data)?;
    // Otherwise a power cut could leave neither the old content nor the new.
    if existing.is_some() {
        draft.as_file().sync_all()?;
    }
    draft.persist(target)?;
    Ok(())
}
