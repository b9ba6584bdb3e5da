//! Naming and tagging the files of a folder, and dividing them among quilts.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::{Path, PathBuf},
    sync::Arc,
};

use floe_codec::{
    Axis, BlobId, Folder, Layout, ShardCount,
    quilt::{self, QuiltError, Tags},
};

use super::{
    Filters, Input, SkipReason,
    error::unsuitable,
    hidden_names::{self, Record},
    list::ListingSize,
    save::first_unsafe_name,
    walk::{FoundFile, Walk},
};
use crate::{Encryption, Error, names};

/// A quilt may be this many times as large as its files, plus [`PADDING_ALLOWANCE`]. Each file takes whole
/// columns of one size, so one large file among many small ones would multiply the bill by hundreds.
const MAX_PADDING_FACTOR: u64 = 4;
const PADDING_ALLOWANCE: u64 = 32 << 20;

#[derive(Debug, Clone)]
pub(super) struct NamedFile {
    pub(super) name: String,
    pub(super) tags: Tags,
    pub(super) input: Input,
    len: u64,
}

pub(super) fn quilt_error(error: QuiltError) -> Error {
    match error {
        QuiltError::Spill(error) => error.into(),
        error => unsuitable(format_args!("{error}; rename it or leave it out")),
    }
}

/// Files that are to be stored together as a folder. It converts into a [`Source`](super::Source).
#[derive(Debug, Clone)]
pub struct FileSet {
    /// They are sorted by name.
    pub(super) files: Vec<NamedFile>,
    /// If they are encrypted, these are the names and tags of all but the first.
    pub(super) real_names: Option<Arc<[Record]>>,
    skipped: Vec<(PathBuf, SkipReason)>,
    unused_patterns: Vec<String>,
}

impl FileSet {
    /// Lists the files at these paths, which blocks. A file is named by its file name, and a file in a
    /// folder by its path inside that folder.
    ///
    /// A link to a file counts as that file. Other links, pipes, sockets and devices are left out.
    pub fn new(paths: &[impl AsRef<Path>], filters: &Filters) -> Result<Self, Error> {
        let paths = Vec::from_iter(paths.iter().map(AsRef::as_ref));
        let Walk { files, skipped, unused_patterns } = Walk::new(&paths, filters)?;
        if files.is_empty() {
            let problem = if skipped.is_empty() { "" } else { " that is not left out" };
            return Err(unsuitable(format_args!(
                "there is no file to store{problem}; name a file, or a folder that has some"
            )));
        }
        Ok(Self { files: sort_by_name(files)?, real_names: None, skipped, unused_patterns })
    }

    /// Gives the file of this name a tag, which is as public as the file.
    pub fn tag(&mut self, name: &str, key: &str, value: &str) -> Result<(), Error> {
        let position = self.position_of(name).ok_or_else(|| {
            unsuitable(format_args!("no file is named {name:?}; give its name inside the folder"))
        })?;
        self.files[position].tags.insert(key.into(), value.into());
        Ok(())
    }

    /// Whether [`Self::tag`] would find a file of this name.
    #[doc(hidden)]
    pub fn contains(&self, name: &str) -> bool {
        self.position_of(name).is_some()
    }

    /// What was left out, and why. A folder stands for all that is in it.
    #[doc(hidden)]
    pub fn skipped(&self) -> &[(PathBuf, SkipReason)] {
        &self.skipped
    }

    /// The patterns of [`Filters::exclude`] that matched nothing, which may be typing mistakes.
    #[doc(hidden)]
    pub fn unused_patterns(&self) -> &[String] {
        &self.unused_patterns
    }

    /// The outermost hidden entries that it has, with a slash after each folder.
    #[doc(hidden)]
    pub fn hidden_entries(&self) -> Vec<String> {
        let hidden = |name: &str| {
            let start = if name.starts_with('.') { 0 } else { name.find("/.")? + 1 };
            Some(name[..name[start..].find('/').map_or(name.len(), |at| start + at + 1)].to_owned())
        };
        Vec::from_iter(BTreeSet::from_iter(self.files.iter().filter_map(|file| hidden(&file.name))))
    }

    fn position_of(&self, name: &str) -> Option<usize> {
        let exactly = |name: &str| self.files.binary_search_by_key(&name, |file| &file.name).ok();
        exactly(name)
            .or_else(|| exactly(names::find(self.files.iter().map(|file| &*file.name), name)?))
    }

    /// Fails unless all files could be written back into one folder under their names.
    #[doc(hidden)]
    pub fn check_names(&self) -> Result<(), Error> {
        let Some((name, problem)) = first_unsafe_name(self.files.iter().map(|file| &*file.name))
        else {
            return Ok(());
        };
        Err(unsuitable(format_args!(
            "the name {name:?} {problem}, so the folder could not be read back; rename one, or leave it out with --exclude"
        )))
    }

    /// Logs what a caller may not expect to be left out, or to be published.
    pub(super) fn log_warnings(&self) {
        for (path, reason) in &self.skipped {
            if let Some(kind) = reason.unsupported_kind() {
                tracing::warn!(path = %path.display(), kind, "leaving out what can't be stored");
            }
        }
        self.hidden_entries()
            .iter()
            .filter(|_| self.real_names.is_none())
            .for_each(|name| tracing::warn!(name, "publishing a hidden entry"));
    }

    /// Encrypts each file, and puts a number in place of its name and its tags.
    pub(super) fn encrypt(&mut self, encryption: &Encryption) -> Result<(), Error> {
        self.check_names()?;
        let (mut records, mut listing) = (Vec::new(), ListingSize::default());
        for (position, file) in self.files.iter_mut().enumerate() {
            quilt::head_len(&file.name, &file.tags).map_err(quilt_error)?;
            listing.add(&file.name, &file.tags)?;
            file.input.encrypt(encryption, &file.name);
            let name = std::mem::replace(&mut file.name, hidden_names::patch_name(position));
            records.push(Record { name, tags: std::mem::take(&mut file.tags), size: file.len });
            file.len = encryption.encrypted_len(file.len);
        }
        let names = hidden_names::to_bytes(&records);
        let (len, mut input) =
            (encryption.encrypted_len(names.len() as u64), Input::bytes(names.into()));
        input.encrypt(encryption, hidden_names::PATCH_NAME);
        self.files.insert(
            0,
            NamedFile { name: hidden_names::PATCH_NAME.into(), tags: Tags::new(), input, len },
        );
        self.real_names = Some(records.into());
        Ok(())
    }

    /// The bytes that are billed for its quilts, and about the most that a packed folder of these files would take.
    #[doc(hidden)]
    pub fn bills(&self, shards: ShardCount) -> Result<[u64; 2], Error> {
        let billed = |len: u64| Layout::new(shards, len).map_or(0, Layout::stored_size);
        let (mut files, mut quilts) = (self.files.iter(), 0);
        for count in self.files_per_quilt(shards)? {
            let quilt = files.by_ref().take(count).map(|file| (&*file.name, &file.tags, file.len));
            quilts += billed(quilt::check(shards, quilt).map_err(quilt_error)?);
        }
        let len: u64 = self.files.iter().map(|file| file.len + 100 + file.name.len() as u64).sum();
        let pack = shards.max_blob_len().min(super::packs::MAX_PACK_LEN.into());
        Ok([quilts, len / pack * billed(pack) + billed(len % pack) + 2 * billed(0)])
    }

    /// The files of each quilt.
    pub(super) fn into_quilts(self, shards: ShardCount) -> Result<Vec<Vec<NamedFile>>, Error> {
        let (counts, mut files) = (self.files_per_quilt(shards)?, self.files.into_iter());
        Ok(counts.into_iter().map(|count| files.by_ref().take(count).collect()).collect())
    }

    /// Fills one quilt after the other, and returns the number of files in each. It checks every file, so
    /// that nothing is paid for a folder that can't be completed.
    pub(super) fn files_per_quilt(&self, shards: ShardCount) -> Result<Vec<usize>, Error> {
        let quilt_len = |files: &[NamedFile]| {
            quilt::check(shards, files.iter().map(|file| (&*file.name, &file.tags, file.len)))
        };
        let (mut files, mut listing) = (&self.files[..], ListingSize::default());
        for file in files.chunks(1) {
            listing.add(&file[0].name, &file[0].tags)?;
            quilt_len(file).map_err(|error| match error {
                QuiltError::TooLarge => unsuitable(format_args!(
                    "{} is too large for a quilt; store it by itself, as `floe store` does",
                    file[0].input
                )),
                error => quilt_error(error),
            })?;
        }
        let fits = |files: &[NamedFile]| {
            let len: u64 = files.iter().map(|file| file.len).sum();
            quilt_len(files)
                .is_ok_and(|quilt| quilt <= MAX_PADDING_FACTOR * len + PADDING_ALLOWANCE)
        };
        let mut quilts: Vec<usize> = Vec::new();
        while !files.is_empty() {
            let counts = Vec::from_iter(1..=files.len().min(shards.threshold(Axis::Secondary)));
            let count = match counts.len() {
                all if fits(&files[..all]) => all,
                _ => counts.partition_point(|count| fits(&files[..*count])),
            };
            quilts.push(count.max(1));
            files = &files[count.max(1)..];
        }
        // The manifest that lists the quilts has to fit in one blob.
        let listable = (shards.max_blob_len() / size_of::<BlobId>() as u64) as usize - 1;
        match Folder::MAX_QUILTS.min(listable) {
            most if quilts.len() > most => Err(unsuitable(format_args!(
                "these files take more than {most} quilts; store them in parts"
            ))),
            _ => Ok(quilts),
        }
    }
}

fn sort_by_name(files: Vec<FoundFile>) -> Result<Vec<NamedFile>, Error> {
    let mut sorted: BTreeMap<String, NamedFile> = BTreeMap::new();
    for FoundFile { path, name, len } in files {
        let name = name.to_str().ok_or_else(|| {
            unsuitable(format_args!(
                "the name of {} is not UTF-8; rename it, or leave it out with --exclude",
                path.display()
            ))
        })?;
        let input = Input::file(&path)?;
        let file = NamedFile { name: name.into(), tags: Tags::new(), input, len };
        if sorted.insert(name.into(), file).is_some() {
            return Err(quilt_error(QuiltError::Repeat(name.into())));
        }
    }
    Ok(sorted.into_values().collect())
}
