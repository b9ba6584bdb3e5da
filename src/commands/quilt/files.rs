//! Finding and naming the files for `quilt store`, and dividing them among quilts.

use std::{
    collections::BTreeMap,
    fs, io,
    path::{Path, PathBuf},
};

use floe_codec::{
    Axis, ShardCount,
    quilt::{self, QuiltError, Tags},
};

use super::Room;
use crate::{failure::Failure, input::Input};

/// A quilt may be this many times its files, and this much more. Each file has whole columns of one
/// size, so a large file among as many small ones as fit would multiply the bill by hundreds.
const SLACK: (u64, u64) = (4, 32 << 20);

pub(super) struct File {
    pub(super) name: String,
    pub(super) tags: Tags,
    pub(super) input: Input,
    len: u64,
}

pub(super) fn refusal(error: QuiltError) -> Failure {
    match error {
        QuiltError::Spill(error) => error.into(),
        error => Failure::usage(format_args!("{error}; rename it or leave it out")),
    }
}

fn unreadable(path: &Path) -> impl Fn(io::Error) -> Failure {
    move |error| {
        Failure::usage(format_args!(
            "{} can't be read ({}); check the path and its permissions",
            path.display(),
            error.kind()
        ))
    }
}

/// Every file under `paths`, in the order of their names, with `tags` given as `NAME:KEY=VALUE`.
pub(super) fn find(paths: &[PathBuf], tags: &[String]) -> Result<Vec<File>, Failure> {
    let mut found: BTreeMap<String, File> = BTreeMap::new();
    // A path, and its name so far unless it was given.
    let mut left: Vec<(PathBuf, Option<PathBuf>)> =
        paths.iter().map(|path| (path.clone(), None)).collect();
    while let Some((path, name)) = left.pop() {
        let (metadata, shown) = (fs::metadata(&path).map_err(unreadable(&path))?, path.display());
        if metadata.is_dir() && (name.is_none() || !path.is_symlink()) {
            for child in fs::read_dir(&path).map_err(unreadable(&path))? {
                let child = child.map_err(unreadable(&path))?;
                left.push((
                    child.path(),
                    Some(name.clone().unwrap_or_default().join(child.file_name())),
                ));
            }
            continue;
        } else if !metadata.is_file() {
            return Err(Failure::usage(format_args!(
                "{shown} is a device, a pipe or a link to a folder; move it away, or name the files themselves"
            )));
        }
        let name = name.or_else(|| path.file_name().map(PathBuf::from)).unwrap_or_default();
        let name = name.to_str().ok_or_else(|| {
            Failure::usage(format_args!("the name of {shown} is not UTF-8; rename it"))
        })?;
        // A file named `-` is not standard input here.
        let file = File {
            name: name.into(),
            tags: Tags::new(),
            input: Input::new(&Path::new(".").join(&path))?,
            len: metadata.len(),
        };
        if found.insert(name.into(), file).is_some() {
            return Err(refusal(QuiltError::Repeat(name.into())));
        }
    }
    if found.is_empty() {
        return Err(Failure::usage(
            "there is no file to store; name a file, or a folder that has some",
        ));
    }
    for tag in tags {
        // A name may have colons of its own.
        let readings = tag
            .match_indices(':')
            .filter_map(|(at, _)| Some((&tag[..at], tag[at + 1..].split_once('=')?)));
        let reading =
            Vec::from_iter(readings).into_iter().rfind(|(name, _)| found.contains_key(*name));
        let (name, (key, value)) = reading.ok_or_else(|| {
            Failure::usage(format_args!("the tag {tag:?} names none of the files; give NAME:KEY=VALUE, with the name inside the quilt"))
        })?;
        found
            .entry(name.into())
            .and_modify(|file| drop(file.tags.insert(key.into(), value.into())));
    }
    Ok(found.into_values().collect())
}

/// Fills one quilt after the other. Every file is checked before any is paid for.
pub(super) fn divide(shards: ShardCount, mut files: Vec<File>) -> Result<Vec<Vec<File>>, Failure> {
    let check = |files: &[File]| {
        quilt::check(shards, files.iter().map(|file| (&*file.name, &file.tags, file.len)))
    };
    let mut room = Room::default();
    for file in files.chunks(1) {
        room.take(&file[0].name, &file[0].tags)?;
        check(file).map_err(|error| match error {
            QuiltError::TooLarge => Failure::usage(format_args!(
                "{} is too large for a quilt; store it with `floe store`",
                file[0].input
            )),
            error => refusal(error),
        })?;
    }
    let mut quilts: Vec<Vec<File>> = Vec::new();
    while !files.is_empty() {
        let counts: Vec<usize> = (1..=files.len().min(shards.threshold(Axis::Secondary))).collect();
        let most =
            |files: &[File]| SLACK.0 * files.iter().map(|file| file.len).sum::<u64>() + SLACK.1;
        let suits = |files: &[File]| check(files).is_ok_and(|len| len <= most(files));
        let count = match counts.len() {
            all if suits(&files[..all]) => all,
            _ => counts.partition_point(|count| suits(&files[..*count])),
        };
        quilts.push(files.drain(..count.max(1)).collect());
    }
    Ok(quilts)
}
