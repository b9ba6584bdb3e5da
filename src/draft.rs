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

/// Where the system allows, it has no name meanwhile, so not even `kill -9` leaves it behind.
pub(crate) struct Draft {
    pub(crate) file: File,
    folder: OwnedFd,
    target: OsString,
    interim: String,
    is_named: bool,
    replaces: bool,
}

#[cfg(target_os = "linux")]
fn nameless(folder: &OwnedFd) -> Option<OwnedFd> {
    let flags = OFlags::WRONLY | OFlags::TMPFILE | OFlags::CLOEXEC;
    openat(folder, ".", flags, MODE).ok().filter(|_| std::path::Path::new("/proc/self/fd").exists())
}

#[cfg(not(target_os = "linux"))]
fn nameless(_: &OwnedFd) -> Option<OwnedFd> {
    None
}

impl Draft {
    /// It gets the permissions of the file that it will replace. A link is replaced, not followed.
    pub(crate) fn new(folder: OwnedFd, target: &OsStr) -> io::Result<Self> {
        let (interim, file) = (format!(".floe-{:016x}", rand::random::<u64>()), nameless(&folder));
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let is_named = file.is_none();
        let file: File = file.map_or_else(|| openat(&folder, &interim, flags, MODE), Ok)?.into();
        let before =
            statat(&folder, target, AtFlags::SYMLINK_NOFOLLOW).ok().map(|found| found.st_mode);
        let draft = Self {
            file,
            folder,
            target: target.into(),
            interim,
            is_named,
            replaces: before.is_some(),
        };
        if let Some(mode) = before.filter(|mode| FileType::from_raw_mode(*mode).is_file()) {
            fchmod(&draft.file, Mode::from_raw_mode(mode & 0o777))?;
        }
        Ok(draft)
    }

    pub(crate) fn finish(mut self) -> io::Result<()> {
        // Otherwise a power cut could leave neither the old content nor the new.
        if self.replaces {
            self.file.sync_all()?;
        }
        if !self.is_named {
            let path = format!("/proc/self/fd/{}", self.file.as_raw_fd());
            linkat(CWD, path, &self.folder, &self.interim, AtFlags::SYMLINK_FOLLOW)?;
            self.is_named = true;
        }
        renameat(&self.folder, &self.interim, &self.folder, &self.target)?;
        self.is_named = false;
        Ok(())
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if self.is_named {
            let _ = unlinkat(&self.folder, &self.interim, AtFlags::empty());
        }
    }
}
