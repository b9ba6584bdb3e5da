//! From a command's arguments to what it stores, and the warnings about that.

use std::path::{Path, PathBuf};

use floe_light::{
    Encryption, Source,
    objects::{FileSet, Input, SkipReason},
};
use serde_json::{Value, json};

use crate::{args, failure::Failure, report::count, terminal};

fn is_stdin(path: &Path) -> bool {
    path.as_os_str() == "-"
}

/// A file, or standard input for `-`.
pub(crate) fn input(path: &Path) -> Result<Input, Failure> {
    Ok(if is_stdin(path) { Input::stdin() } else { Input::file(path)? })
}

pub(crate) fn is_folder(path: &Path) -> bool {
    !is_stdin(path) && path.is_dir()
}

pub(crate) fn encrypted(
    source: impl Into<Source>,
    encryption: Option<&Encryption>,
) -> Result<Source, Failure> {
    Ok(encryption.into_iter().try_fold(source.into(), Source::encrypted)?)
}

pub(crate) fn check_stdin_once(paths: &[PathBuf]) -> Result<(), Failure> {
    if paths.iter().filter(|path| is_stdin(path)).count() > 1 {
        return Err(Failure::usage("standard input can be read only once; give `-` once"));
    }
    Ok(())
}

/// The files at these paths. Each of `tags` is given as `NAME:KEY=VALUE`.
pub(crate) fn file_set(
    paths: &[PathBuf],
    tags: &[String],
    options: &args::Filters,
) -> Result<FileSet, Failure> {
    let mut files = FileSet::new(paths, &options.into())?;
    for tag in tags {
        // A name may have colons of its own, so the longest one that names a file counts.
        let mut readings = tag
            .rmatch_indices(':')
            .filter_map(|(at, _)| Some((&tag[..at], tag[at + 1..].split_once('=')?)));
        let (name, (key, value)) = readings.find(|(name, _)| files.contains(name)).ok_or_else(|| {
            Failure::usage(format_args!("the tag {tag:?} names none of the files; give NAME:KEY=VALUE, with the name inside the quilt"))
        })?;
        files.tag(name, key, value)?;
    }
    Ok(files)
}

/// Warns of what was left out or altered although the user has not asked for that.
pub(crate) fn warn_of_skipped(skipped: &[(PathBuf, SkipReason)]) {
    for (is_stored, verb) in [(false, "skipped"), (true, "stored, but not just as they are:")] {
        let describe = |(path, reason): &(PathBuf, SkipReason)| {
            let kind = reason.unsupported_kind().filter(|_| reason.is_stored() == is_stored)?;
            Some(format!("{} ({kind})", path.display()))
        };
        let found = Vec::from_iter(skipped.iter().filter_map(describe));
        if !found.is_empty() {
            terminal::warn(format_args!("{verb} {}", terminal::some_of(found.iter())));
        }
    }
}

pub(crate) fn warn_of_unused(patterns: &[String]) {
    if !patterns.is_empty() {
        terminal::warn(format_args!(
            "--exclude matches nothing for {}",
            terminal::some_of(patterns.iter())
        ));
    }
}

/// What was skipped as JSON, and as the end of a sentence.
pub(crate) fn describe_skipped(skipped: &[(PathBuf, SkipReason)]) -> (Value, String) {
    let entry = |(path, reason): &(PathBuf, SkipReason)| {
        let mut entry = json!({ "path": path.to_string_lossy(), "reason": reason.name() });
        if reason.is_stored() {
            entry["stored"] = true.into();
        }
        entry
    };
    let text = match skipped.iter().filter(|(_, reason)| !reason.is_stored()).count() {
        0 => String::new(),
        paths => format!("; left out {}", count(paths, "path")),
    };
    (skipped.iter().map(entry).collect(), text)
}

/// Warns that hidden entries and likely secrets will be public. If there are any, and it `may_ask`, it asks
/// on a terminal whether to go on.
pub(crate) fn confirm_publishing(
    hidden: &[String],
    likely_secrets: &[String],
    may_ask: bool,
) -> Result<(), Failure> {
    if !hidden.is_empty() {
        let names = terminal::some_of(hidden.iter());
        terminal::warn(format_args!(
            "anyone will be able to read these hidden entries: {names}; --no-hidden, --gitignore and --exclude leave them out"
        ));
    }
    if !likely_secrets.is_empty() {
        let names = terminal::some_of(likely_secrets.iter());
        terminal::warn(format_args!("anyone will be able to read these likely secrets: {names}"));
    }
    let has_warned = !hidden.is_empty() || !likely_secrets.is_empty();
    if has_warned
        && may_ask
        && terminal::is_interactive()
        && !terminal::confirm("Publish them for good?")
    {
        return Err(Failure::failed("they were not stored; leave them out, or give --yes"));
    }
    Ok(())
}
