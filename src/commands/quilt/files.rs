//! Naming and tagging the files for `quilt store`, and dividing them among quilts.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::{Path, PathBuf},
};

use floe_codec::{
    Axis, ShardCount,
    quilt::{self, QuiltError, Tags},
};
use floe_light::names;

use super::{
    Room,
    walk::{Found, Reason, Walk},
};
use crate::{args::Filters, failure::Failure, input::Input, terminal};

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

/// What some paths make a quilt or a folder of.
pub(in crate::commands) struct Selection {
    /// In the order of their names.
    pub(super) files: Vec<File>,
    pub(super) skipped: Vec<(PathBuf, Reason)>,
    unused: Vec<String>,
}

impl Selection {
    /// `tags` are given as `NAME:KEY=VALUE`.
    pub(in crate::commands) fn new(
        paths: &[PathBuf],
        tags: &[String],
        filters: &Filters,
    ) -> Result<Self, Failure> {
        let Walk { files, skipped, unused } = Walk::new(paths, filters)?;
        if files.is_empty() {
            let problem = if skipped.is_empty() { "" } else { " that is not left out" };
            return Err(Failure::usage(format_args!(
                "there is no file to store{problem}; name a file, or a folder that has some"
            )));
        }
        Ok(Self { files: name_and_tag(files, tags)?, skipped, unused })
    }

    pub(in crate::commands) fn inputs(&self) -> Vec<&Input> {
        self.files.iter().map(|file| &file.input).collect()
    }

    /// The outermost hidden entries that it has, with a slash after each folder.
    pub(super) fn hidden(&self) -> Vec<String> {
        let hidden = |name: &str| {
            let start = if name.starts_with('.') { 0 } else { name.find("/.")? + 1 };
            Some(name[..name[start..].find('/').map_or(name.len(), |at| start + at + 1)].to_owned())
        };
        Vec::from_iter(BTreeSet::from_iter(self.files.iter().filter_map(|file| hidden(&file.name))))
    }

    /// Warns of what was skipped although the user has not asked for that, and of the reverse.
    pub(in crate::commands) fn warn_of_skipped(&self) {
        let surprise = |(path, reason): &(PathBuf, Reason)| {
            Some(format!("{} ({})", path.display(), reason.surprise()?))
        };
        let surprises = Vec::from_iter(self.skipped.iter().filter_map(surprise));
        if !surprises.is_empty() {
            terminal::warn(format_args!("skipped {}", terminal::some_of(surprises.iter())));
        }
        if !self.unused.is_empty() {
            terminal::warn(format_args!(
                "--exclude matches nothing for {}",
                terminal::some_of(self.unused.iter())
            ));
        }
    }
}

fn name_and_tag(files: Vec<Found>, tags: &[String]) -> Result<Vec<File>, Failure> {
    let mut found: BTreeMap<String, File> = BTreeMap::new();
    for Found { path, name, len } in files {
        let name = name.to_str().ok_or_else(|| {
            Failure::usage(format_args!(
                "the name of {} is not UTF-8; rename it, or leave it out with --exclude",
                path.display()
            ))
        })?;
        // A file named `-` is not standard input here.
        let input = Input::new(if path.as_os_str() == "-" { Path::new("./-") } else { &path })?;
        let file = File { name: name.into(), tags: Tags::new(), input, len };
        if found.insert(name.into(), file).is_some() {
            return Err(refusal(QuiltError::Repeat(name.into())));
        }
    }
    for tag in tags {
        // A name may have colons of its own.
        let readings = tag
            .match_indices(':')
            .filter_map(|(at, _)| Some((&tag[..at], tag[at + 1..].split_once('=')?)));
        let known = |name: &str| match found.contains_key(name) {
            true => Some(name.to_owned()),
            false => names::find(found.keys().map(String::as_str), name).map(str::to_owned),
        };
        let reading = readings.filter_map(|(name, pair)| Some((known(name)?, pair))).next_back();
        let (name, (key, value)) = reading.ok_or_else(|| {
            Failure::usage(format_args!("the tag {tag:?} names none of the files; give NAME:KEY=VALUE, with the name inside the quilt"))
        })?;
        found.entry(name).and_modify(|file| drop(file.tags.insert(key.into(), value.into())));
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
