//! Where a read goes. A file is written whole, or not at all.

use std::{
    fs::{self, File},
    io,
    os::fd::AsFd as _,
    path::{Path, PathBuf},
};

use floe_codec::{Content, CopyError};

use crate::{draft::Draft, failure::Failure};

enum Sink {
    Stdout,
    /// A device or a pipe, which is opened when there is something to write.
    Stream(Option<File>),
    Draft(Draft),
}

pub(crate) struct Output {
    given: PathBuf,
    sink: Sink,
}

impl Output {
    /// What `-o` names, with its path unless that is standard output.
    pub(crate) fn chosen(
        path: Option<&Path>,
        is_json: bool,
    ) -> Result<(Self, Option<&Path>), Failure> {
        match path.filter(|path| path.as_os_str() != "-") {
            Some(path) => Ok((Self::new(path)?, Some(path))),
            None if is_json => Err(Failure::usage(
                "the file and the JSON can't both go to standard output; give -o FILE",
            )),
            None => Ok((Self { given: "standard output".into(), sink: Sink::Stdout }, None)),
        }
    }

    /// Checks that the file can be written, before anything is downloaded for it.
    pub(crate) fn new(path: &Path) -> Result<Self, Failure> {
        let shown = path.display();
        let sink = match fs::metadata(path) {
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
                Ok(Sink::Stream(None))
            }
            _ => draft_of(&fs::canonicalize(path).unwrap_or_else(|_| path.to_owned()))
                .map(Sink::Draft),
        };
        let sink = sink.map_err(|error| {
            let problem = match error.kind() {
                io::ErrorKind::NotFound => "its folder does not exist".into(),
                kind => kind.to_string(),
            };
            Failure::usage(format_args!(
                "{shown} can't be written ({problem}); choose another path"
            ))
        })?;
        Ok(Self { given: path.to_owned(), sink })
    }

    /// Says whether more is wanted. A reader that stops early, as `head` does, is no failure.
    pub(crate) fn write(&mut self, data: &Content) -> Result<bool, Failure> {
        let written = match &mut self.sink {
            // Standard output's own handle would search every byte for line breaks.
            Sink::Stdout => (io::stdout().as_fd().try_clone_to_owned().map_err(CopyError::from))
                .and_then(|out| data.write_to(File::from(out))),
            Sink::Stream(Some(file)) => data.write_to(file),
            Sink::Stream(slot) => {
                (File::options().append(true).open(&self.given).map_err(CopyError::from))
                    .and_then(|file| data.write_to(slot.insert(file)))
            }
            Sink::Draft(draft) => data.write_to(&draft.file),
        };
        match written {
            Ok(()) => Ok(true),
            Err(CopyError::Stream(error)) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
            Err(CopyError::Stream(error)) => Err(unwritable(&self.given, &error)),
            Err(CopyError::Spill(error)) => Err(error.into()),
        }
    }

    pub(crate) fn finish(self) -> Result<(), Failure> {
        let Sink::Draft(draft) = self.sink else { return Ok(()) };
        draft.finish().map_err(|error| unwritable(&self.given, &error))
    }
}

fn unwritable(path: &Path, error: &io::Error) -> Failure {
    let (shown, kind) = (path.display(), error.kind());
    Failure::failed(format_args!("{shown} can't be written ({kind}); choose another path"))
}

fn draft_of(target: &Path) -> io::Result<Draft> {
    let folder = target.parent().filter(|folder| !folder.as_os_str().is_empty());
    let name = target.file_name().ok_or(io::ErrorKind::InvalidFilename)?;
    Draft::new(File::open(folder.unwrap_or(Path::new(".")))?.into(), name)
}
