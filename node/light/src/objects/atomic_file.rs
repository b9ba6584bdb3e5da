//! A file that takes its name only once it is whole.

use std::{
    ffi::{OsStr, OsString},
    fs::File,
    io,
    os::fd::{AsRawFd as _, OwnedFd},
};

use rustix::fs::{
    AtFlags, CWD, FileType, Mode, OFlags, fchmod, linkat, openat, renameat, statat, unlinkat,
};

/// The umask narrows this as for any new file.
const MODE: Mode = Mode::from_raw_mode(0o666);

/// A file that is being written. Where the system allows, it has no name until it is finished, so not
/// even `kill -9` leaves it behind.
#[derive(Debug)]
pub struct AtomicFile {
    /// What to write to.
    pub file: File,
    folder: OwnedFd,
    target: OsString,
    temporary_name: String,
    is_named: bool,
    replaces: bool,
}

#[cfg(target_os = "linux")]
fn open_unnamed(folder: &OwnedFd) -> Option<OwnedFd> {
    let flags = OFlags::RDWR | OFlags::TMPFILE | OFlags::CLOEXEC;
    openat(folder, ".", flags, MODE).ok().filter(|_| std::path::Path::new("/proc/self/fd").exists())
}

#[cfg(not(target_os = "linux"))]
fn open_unnamed(_: &OwnedFd) -> Option<OwnedFd> {
    None
}

impl AtomicFile {
    /// Begins a file that will be named `target` in `folder`. It gets the permissions of the file that it
    /// will replace. A link is replaced, not followed.
    pub fn new(folder: OwnedFd, target: &OsStr) -> io::Result<Self> {
        let (temporary_name, file) =
            (format!(".floe-{:016x}", rand::random::<u64>()), open_unnamed(&folder));
        let flags = OFlags::RDWR | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let is_named = file.is_none();
        let file: File =
            file.map_or_else(|| openat(&folder, &temporary_name, flags, MODE), Ok)?.into();
        let before =
            statat(&folder, target, AtFlags::SYMLINK_NOFOLLOW).ok().map(|found| found.st_mode);
        let atomic = Self {
            file,
            folder,
            target: target.into(),
            temporary_name,
            is_named,
            replaces: before.is_some(),
        };
        if let Some(mode) = before.filter(|mode| FileType::from_raw_mode(*mode).is_file()) {
            fchmod(&atomic.file, Mode::from_raw_mode(mode & 0o777))?;
        }
        Ok(atomic)
    }

    /// Gives the file its name.
    pub fn finish(mut self) -> io::Result<()> {
        // Otherwise a power cut could leave neither the old content nor the new.
        if self.replaces {
            self.file.sync_all()?;
        }
        if !self.is_named {
            let path = format!("/proc/self/fd/{}", self.file.as_raw_fd());
            let link =
                |name: &OsStr| linkat(CWD, &path, &self.folder, name, AtFlags::SYMLINK_FOLLOW);
            // Only replacing a file takes a temporary name, which a kill could leave behind.
            if !self.replaces && link(&self.target).is_ok() {
                return Ok(());
            }
            link(self.temporary_name.as_ref())?;
            self.is_named = true;
        }
        renameat(&self.folder, &self.temporary_name, &self.folder, &self.target)?;
        self.is_named = false;
        Ok(())
    }
}

impl Drop for AtomicFile {
    fn drop(&mut self) {
        if self.is_named {
            let _ = unlinkat(&self.folder, &self.temporary_name, AtFlags::empty());
        }
    }
}
