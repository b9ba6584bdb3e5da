//! Where a command's data goes. A file is written whole or not at all, and a stream gets nothing else.

use std::{
    fs::{self, File},
    io,
    os::{
        fd::{AsFd, BorrowedFd, RawFd},
        unix::fs::MetadataExt as _,
    },
    path::{Path, PathBuf},
};

use floe_codec::{BlobId, Content, CopyError, OutputFile};
use floe_light::objects::AtomicFile;
use rustix::io::{FdFlags, fcntl_getfd};

use crate::{failure::Failure, report::Report, terminal};

/// The most links that are followed in search of a file descriptor, as many as Linux follows.
const MAX_LINKS: usize = 40;

enum Sink {
    /// A file descriptor of the command, a device or a pipe.
    Stream(File),
    /// A device or a named pipe. Opening a pipe waits for its reader, so that is left for the first write.
    Unopened,
    File(AtomicFile),
}

pub(crate) struct Output {
    given: PathBuf,
    sink: Sink,
    is_stdout: bool,
    /// The file again, if a blob is read straight into it, and the bytes that have been written.
    direct: Option<(OutputFile, u64)>,
}

/// The number of the file descriptor that a path such as `/dev/stdout` or `/dev/fd/3` stands for.
fn descriptor_of(path: &Path) -> Option<RawFd> {
    let (descriptors, mut path) =
        (fs::canonicalize("/dev/fd").ok()?, std::path::absolute(path).ok()?);
    for _ in 0..MAX_LINKS {
        let folder = fs::canonicalize(path.parent()?).ok()?;
        if folder == descriptors {
            return path.file_name()?.to_str()?.parse().ok().filter(|number| *number >= 0);
        }
        path = folder.join(fs::read_link(&path).ok()?);
    }
    None
}

/// A copy of a descriptor that the command was started with. Opening its path anew would fail for a
/// socket, and would not move on the position that the caller shares.
#[allow(unsafe_code, reason = "no safe call takes a descriptor by its number")]
fn inherited(number: RawFd) -> io::Result<File> {
    // SAFETY: the number is not negative, and the borrow only asks for its flags and copies it. Both
    // calls fail cleanly for a number that is not open, and this program closes none that it inherited.
    let descriptor = unsafe { BorrowedFd::borrow_raw(number) };
    // Whatever this program opens for itself is closed on exec, and an inherited descriptor can't be.
    match fcntl_getfd(descriptor) {
        Ok(flags) if !flags.contains(FdFlags::CLOEXEC) => {
            Ok(descriptor.try_clone_to_owned()?.into())
        }
        _ => Err(io::Error::other("it is not open")),
    }
}

/// Whether two things are the same file, pipe or device, other than `/dev/null`.
fn is_same(found: &fs::Metadata, stream: impl AsFd) -> bool {
    let identity = |metadata: &fs::Metadata| (metadata.dev(), metadata.ino());
    let other = stream.as_fd().try_clone_to_owned().and_then(|copy| File::from(copy).metadata());
    other.is_ok_and(|other| identity(&other) == identity(found))
        && !fs::metadata("/dev/null").is_ok_and(|null| identity(&null) == identity(found))
}

impl Output {
    /// Whether `-o` names something that is written in place, as opposed to a file or a folder.
    pub(crate) fn is_stream(path: &Path) -> bool {
        let found = fs::metadata(path).ok();
        let is_special =
            descriptor_of(path).is_some() || found.as_ref().is_some_and(|found| !found.is_file());
        path.as_os_str() == "-" || (is_special && !found.is_some_and(|found| found.is_dir()))
    }

    /// What `-o` names, or else standard output. It is checked before anything is downloaded for it.
    pub(crate) fn new(path: Option<&Path>, is_json: bool) -> Result<Self, Failure> {
        let path = path.filter(|path| path.as_os_str() != "-");
        let given = path.unwrap_or(Path::new("standard output")).to_owned();
        let shown = given.display();
        if path.is_some_and(|path| path.is_dir() || path.to_string_lossy().ends_with('/')) {
            return Err(Failure::usage(format_args!("{shown} is a folder; give -o a file's name")));
        }
        let sink = match path.map(|path| (path, descriptor_of(path))) {
            // This writes to a copy of the descriptor, since `Stdout` would search every byte for line breaks.
            None => io::stdout().as_fd().try_clone_to_owned().map(|copy| Sink::Stream(copy.into())),
            Some((_, Some(number))) => inherited(number).map(Sink::Stream),
            Some((path, None)) if Self::is_stream(path) => Ok(Sink::Unopened),
            Some((path, None)) => atomic_file(path).map(Sink::File),
        };
        let sink = sink.map_err(|error| {
            let problem = match error.kind() {
                io::ErrorKind::NotFound => "its folder does not exist".into(),
                _ => cause(&error),
            };
            Failure::usage(format_args!(
                "{shown} can't be written ({problem}); choose another path"
            ))
        })?;

        let stream = match &sink {
            Sink::Stream(file) => file.metadata().ok(),
            Sink::Unopened => fs::metadata(&given).ok(),
            Sink::File(_) => None,
        };
        let is_stdout =
            path.is_none() || stream.as_ref().is_some_and(|found| is_same(found, io::stdout()));
        if is_stdout && is_json {
            return Err(Failure::usage(
                "the file and the JSON can't both go to standard output; give -o FILE",
            ));
        } else if !is_stdout && stream.is_some_and(|found| is_same(&found, io::stderr())) {
            terminal::silence();
        }
        Ok(Self { given, sink, is_stdout, direct: None })
    }

    /// What was named, for a report.
    pub(crate) fn path(&self) -> &Path {
        &self.given
    }

    /// Lets a read write the rows of a blob ahead of [`Self::write`], unless the output is a stream. That
    /// blob must be all that is written.
    pub(crate) fn for_blob(&mut self, id: BlobId) -> Option<OutputFile> {
        let Sink::File(atomic) = &self.sink else { return None };
        let file = OutputFile::new(id, atomic.file.try_clone().ok()?);
        self.direct = Some((file.clone(), 0));
        Some(file)
    }

    /// Writes data, and returns whether more is wanted. A reader of standard output may stop early, as `head` does.
    pub(crate) fn write(&mut self, data: &Content) -> Result<bool, Failure> {
        let written = match &self.sink {
            Sink::Stream(file) => data.write_to(file),
            Sink::File(atomic) => match &mut self.direct {
                Some((file, written)) => {
                    file.write_at(*written, data).map(|()| *written += data.len())
                }
                None => data.write_to(&atomic.file),
            },
            Sink::Unopened => {
                let file = File::options().write(true).open(&self.given);
                self.sink = Sink::Stream(file.map_err(|error| unwritable(&self.given, &error))?);
                return self.write(data);
            }
        };
        match written {
            Ok(()) => Ok(true),
            Err(CopyError::Stream(error))
                if error.kind() == io::ErrorKind::BrokenPipe && self.is_stdout =>
            {
                Ok(false)
            }
            Err(CopyError::Stream(error)) => Err(unwritable(&self.given, &error)),
            Err(CopyError::Spill(error)) => Err(error.into()),
        }
    }

    /// Gives a file its name, and returns `report`, or an empty one if it would be mixed with the data.
    pub(crate) fn finish(mut self, report: Report) -> Result<Report, Failure> {
        // The reader of a named pipe waits until it has been opened, even if there is nothing to write.
        self.write(&Content::default())?;
        if let Sink::File(atomic) = self.sink {
            atomic.finish().map_err(|error| unwritable(&self.given, &error))?;
        }
        Ok(if self.is_stdout { Report::default() } else { report })
    }
}

fn cause(error: &io::Error) -> String {
    let text = error.to_string();
    text.split(" (os error").next().unwrap_or_default().to_lowercase()
}

fn unwritable(path: &Path, error: &io::Error) -> Failure {
    let (shown, cause) = (path.display(), cause(error));
    Failure::failed(format_args!("{shown} can't be written ({cause}); choose another path"))
}

/// A link is followed, and the file that it leads to is replaced.
fn atomic_file(path: &Path) -> io::Result<AtomicFile> {
    let target = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
    let folder = target.parent().filter(|folder| !folder.as_os_str().is_empty());
    let name = target.file_name().ok_or(io::ErrorKind::InvalidFilename)?;
    AtomicFile::new(File::open(folder.unwrap_or(Path::new(".")))?.into(), name)
}
