//! From a command's arguments to what it stores, and the warnings about that.

use std::path::{Path, PathBuf};

use floe_light::objects::{FileSet, Filters, Input, SkipReason};

use crate::{args, failure::Failure, terminal};

fn is_stdin(path: &Path) -> bool {
    path.as_os_str() == "-"
}

/// A file, or standard input for `-`.
pub(crate) fn input(path: &Path) -> Result<Input, Failure> {
    Ok(if is_stdin(path) { Input::stdin() } else { Input::file(path)? })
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
    let mut filters = Filters::default();
    filters.exclude.clone_from(&options.exclude);
    (filters.no_hidden, filters.gitignore) = (options.no_hidden, options.gitignore);
    let mut files = FileSet::new(paths, &filters)?;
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

/// Warns of what was left out although the user has not asked for that, and of patterns that left out nothing.
pub(crate) fn warn_of_skipped(files: &FileSet) {
    let describe = |(path, reason): &(PathBuf, SkipReason)| {
        Some(format!("{} ({})", path.display(), reason.unsupported_kind()?))
    };
    let unsupported = Vec::from_iter(files.skipped().iter().filter_map(describe));
    if !unsupported.is_empty() {
        terminal::warn(format_args!("skipped {}", terminal::some_of(unsupported.iter())));
    }
    if !files.unused_patterns().is_empty() {
        let patterns = terminal::some_of(files.unused_patterns().iter());
        terminal::warn(format_args!("--exclude matches nothing for {patterns}"));
    }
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
