//! Writing the entries of a packed folder to the disk, and never outside the target. All calls block.
//!
//! Each name is one step of a path, and is opened from its folder without following a link. So neither the index nor a
//! link that is there already can lead elsewhere.

use std::{
    ffi::OsStr,
    fs::{self, File},
    io::{self, Seek as _, SeekFrom, Write as _},
    os::{
        fd::{AsFd, OwnedFd},
        unix::ffi::OsStrExt as _,
    },
    path::{Path, PathBuf},
};

use bytes::Bytes;
use rustix::{
    fs::{
        AtFlags, FileType, Mode, OFlags, RawMode, Timespec, Timestamps, UTIME_OMIT, chmodat,
        fchmod, fstat, fstatvfs, futimens, mkdirat, openat, readlinkat, renameat, statat,
        symlinkat, unlinkat, utimensat,
    },
    io::Errno,
};

use super::{
    chunks::Keys,
    format::{Body, Chunks, Entry, Reference},
};
use crate::{
    Error,
    objects::{
        AtomicFile, ObjectErrorKind,
        save::{make_folder, names_folder, refuse_link, unwritable},
    },
};

/// The owner needs these rights in a folder until all its entries are there.
const OWNER_BITS: u32 = 0o700;

pub(super) enum Step {
    EnterFolder(Entry),
    LeaveFolder(Entry),
    Link(Entry),
    /// The file is there already, and only its mode may be another.
    KeepFile(Entry),
    /// Begins a file, of which this many bytes are in its partial file already.
    OpenFile(Entry, u64),
    Write(Reference),
    CloseFile,
}

/// The name that a large file has until it is whole, so that the next restore can go on with it.
pub(super) fn partial_name(file: &Entry) -> Option<String> {
    let Body::File(Chunks::Paged(page)) = file.body else { return None };
    Some(format!(".floe-partial-{:.16}", blake3::keyed_hash(&page.hash, &file.name).to_hex()))
}

enum OpenFile {
    Small(AtomicFile),
    Partial(File, String),
}

impl OpenFile {
    fn file(&self) -> &File {
        let (Self::Small(AtomicFile { file, .. }) | Self::Partial(file, _)) = self;
        file
    }
}

pub(super) struct Target {
    keys: Keys,
    /// The folder that is being written, as a path for messages and as a descriptor.
    pub(super) path: PathBuf,
    folder: OwnedFd,
    /// The folders around that one, the outermost first.
    outer: Vec<OwnedFd>,
    file: Option<(Entry, OpenFile)>,
    pub(super) was_empty: bool,
    /// The mode that the target is left with, if it is the user's own and stands for a restored folder.
    last_mode: Option<Mode>,
}

fn mode(bits: u32) -> Mode {
    Mode::from_raw_mode(bits as RawMode)
}

fn times(entry: &Entry) -> Timestamps {
    Timestamps {
        last_access: Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT },
        last_modification: Timespec {
            tv_sec: entry.modified.seconds,
            tv_nsec: entry.modified.nanos.into(),
        },
    }
}

fn set_metadata(file: impl AsFd, entry: &Entry) -> io::Result<()> {
    fchmod(&file, mode(entry.mode))?;
    Ok(futimens(&file, &times(entry))?)
}

impl Target {
    /// Opens the folder that `entry` is written into. A file or a link is returned with the name that it gets there.
    pub(super) fn open(
        mut path: PathBuf,
        mut entry: Entry,
        keys: Keys,
    ) -> Result<(Self, Entry), Error> {
        let is_folder = matches!(entry.body, Body::Folder(_));
        if !is_folder && !names_folder(&path) {
            let name = path
                .file_name()
                .ok_or_else(|| unwritable(&path, &io::ErrorKind::InvalidFilename.into()))?;
            entry.name = name.as_bytes().to_vec();
            path = Path::new(".").join(&path).with_file_name("");
        }
        refuse_link(&path)?;
        let folder = make_folder(&path)?;
        let was_empty = fs::read_dir(&path).is_ok_and(|mut entries| entries.next().is_none());
        // A target that has files may have most of these already.
        let room = fstatvfs(&folder).ok().filter(|disk| disk.f_blocks > 0);
        let room = room.map_or(u64::MAX, |disk| {
            disk.f_frsize.saturating_mul(if was_empty { disk.f_bavail } else { disk.f_blocks })
        });
        if entry.size > room {
            return Err(ObjectErrorKind::Unwritable.because(format_args!(
                "the files have {} bytes, and {} has room for {room} at most; choose another disk, or a part with --path",
                entry.size,
                path.display()
            )));
        }
        let found = fstat(&folder)
            .ok()
            .filter(|found| is_folder && found.st_uid == rustix::process::geteuid().as_raw());
        let mut last_mode = found.map(|found| Mode::from_raw_mode(found.st_mode));
        if let Some(last_mode) = &mut last_mode {
            // A folder that had other files keeps its own mode, or a stranger's index could open it to everyone. One that
            // an earlier restore has begun is known by its mode.
            if was_empty || *last_mode == mode(entry.mode | OWNER_BITS) {
                *last_mode = mode(entry.mode);
            }
            fchmod(&folder, *last_mode | Mode::RWXU)
                .map_err(|error| unwritable(&path, &error.into()))?;
        }
        Ok((
            Self { keys, path, folder, outer: Vec::new(), file: None, was_empty, last_mode },
            entry,
        ))
    }

    pub(super) fn finish(self, top: &Entry) -> Result<(), Error> {
        let Some(last_mode) = self.last_mode else { return Ok(()) };
        let done =
            fchmod(&self.folder, last_mode).and_then(|()| futimens(&self.folder, &times(top)));
        done.map_err(|error| unwritable(&self.path, &error.into()))
    }

    /// Takes the steps in their order. `stored` has the bytes for each one that writes a chunk.
    pub(super) fn apply(&mut self, steps: Vec<Step>, stored: Vec<Bytes>) -> Result<(), Error> {
        let mut stored = stored.into_iter();
        for step in steps {
            let (done, entry): (io::Result<()>, Entry) = match step {
                Step::EnterFolder(folder) => (self.enter(&folder), folder),
                Step::LeaveFolder(folder) => (self.leave(&folder), folder),
                Step::Link(link) => (self.link(&link), link),
                Step::KeepFile(file) => (self.keep(&file), file),
                Step::OpenFile(file, start) => (self.open_file(&file, start), file),
                Step::Write(chunk) => {
                    let bytes = stored.next().expect("each chunk has been fetched");
                    let (entry, open) = self.file.as_ref().expect("chunks follow their file");
                    match open.file().write_all(&self.keys.decode(chunk, &bytes)?) {
                        Ok(()) => continue,
                        failed => (failed, entry.clone()),
                    }
                }
                Step::CloseFile => {
                    let (entry, open) = self.file.take().expect("a file is closed once");
                    (self.close_file(&entry, open), entry)
                }
            };
            done.map_err(|error| {
                unwritable(&self.path.join(OsStr::from_bytes(&entry.name)), &error)
            })?;
        }
        Ok(())
    }

    fn enter(&mut self, folder: &Entry) -> io::Result<()> {
        let name = &folder.name[..];
        match mkdirat(&self.folder, name, mode(OWNER_BITS)) {
            Err(Errno::EXIST) => {
                let found = statat(&self.folder, name, AtFlags::SYMLINK_NOFOLLOW)?.st_mode;
                if FileType::from_raw_mode(found).is_dir()
                    && !Mode::from_raw_mode(found).contains(Mode::RWXU)
                {
                    chmodat(
                        &self.folder,
                        name,
                        Mode::from_raw_mode(found) | Mode::RWXU,
                        AtFlags::empty(),
                    )?;
                }
            }
            made => made?,
        }
        let inner = openat(
            &self.folder,
            name,
            OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC,
            Mode::empty(),
        )?;
        self.outer.push(std::mem::replace(&mut self.folder, inner));
        self.path.push(OsStr::from_bytes(name));
        Ok(())
    }

    fn leave(&mut self, folder: &Entry) -> io::Result<()> {
        let outer = self.outer.pop().expect("each folder is entered first");
        self.path.pop();
        set_metadata(std::mem::replace(&mut self.folder, outer), folder)
    }

    fn link(&self, link: &Entry) -> io::Result<()> {
        let (Body::Link(target), name) = (&link.body, &link.name[..]) else { return Ok(()) };
        if !readlinkat(&self.folder, name, Vec::new()).is_ok_and(|found| found.as_bytes() == target)
        {
            match symlinkat(&target[..], &self.folder, name) {
                Err(Errno::EXIST) => unlinkat(&self.folder, name, AtFlags::empty())
                    .and_then(|()| symlinkat(&target[..], &self.folder, name))?,
                made => made?,
            }
        }
        Ok(utimensat(&self.folder, name, &times(link), AtFlags::SYMLINK_NOFOLLOW)?)
    }

    fn keep(&self, file: &Entry) -> io::Result<()> {
        let found = statat(&self.folder, &file.name[..], AtFlags::SYMLINK_NOFOLLOW)?;
        if !FileType::from_raw_mode(found.st_mode).is_file() {
            return Err(io::ErrorKind::AlreadyExists.into());
        }
        // A file with other names may also be outside the target.
        if Mode::from_raw_mode(found.st_mode) != mode(file.mode) && found.st_nlink == 1 {
            chmodat(&self.folder, &file.name[..], mode(file.mode), AtFlags::empty())?;
        }
        Ok(())
    }

    fn open_file(&mut self, entry: &Entry, start: u64) -> io::Result<()> {
        let open = match partial_name(entry) {
            None => OpenFile::Small(AtomicFile::new(
                self.folder.try_clone()?,
                OsStr::from_bytes(&entry.name),
            )?),
            Some(name) => {
                let flags = OFlags::WRONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
                if start == 0 {
                    let _ = unlinkat(&self.folder, &name, AtFlags::empty());
                }
                let flags = if start == 0 { flags | OFlags::CREATE | OFlags::EXCL } else { flags };
                let mut file = File::from(openat(&self.folder, &name, flags, mode(0o600))?);
                file.set_len(start)?;
                file.seek(SeekFrom::Start(start))?;
                OpenFile::Partial(file, name)
            }
        };
        self.file = Some((entry.clone(), open));
        Ok(())
    }

    fn close_file(&self, entry: &Entry, open: OpenFile) -> io::Result<()> {
        match open {
            OpenFile::Small(file) => set_metadata(&file.file, entry).and_then(|()| file.finish()),
            // It stays writable for as long as it has this name.
            OpenFile::Partial(file, name) => {
                futimens(&file, &times(entry))?;
                // Otherwise a power cut could leave neither the old content nor the new.
                if statat(&self.folder, &entry.name[..], AtFlags::SYMLINK_NOFOLLOW).is_ok() {
                    file.sync_all()?;
                }
                renameat(&self.folder, name, &self.folder, &entry.name[..])?;
                Ok(fchmod(&file, mode(entry.mode))?)
            }
        }
    }
}
