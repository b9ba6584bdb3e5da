//! Walking folders, and leaving out what the caller excludes or what can't be stored.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use floe_proto::files;
use ignore::gitignore::{Gitignore, GitignoreBuilder};
use walkdir::WalkDir;

use super::{Input, ObjectErrorKind, error::unsuitable};
use crate::{Error, names};

/// What to leave out of a folder. By default nothing is.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Filters {
    /// Leave out what these patterns match, as lines of a `.gitignore` file would.
    pub exclude: Vec<String>,
    /// Leave out files and folders whose names start with a dot.
    pub no_hidden: bool,
    /// With that, keep `.well-known` all the same, as a site needs.
    #[doc(hidden)]
    pub keeps_well_known: bool,
    /// Leave out `.git`, and what the repository's `.gitignore` files name.
    pub gitignore: bool,
}

/// Why something is not stored, or not just as it was.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum SkipReason {
    /// It matches [`Filters::exclude`].
    Excluded,
    /// It falls under [`Filters::no_hidden`].
    Hidden,
    /// It falls under [`Filters::gitignore`].
    Ignored,
    /// It is a link to nothing, which no quilt can hold.
    DanglingLink,
    /// It is a link to a folder, which no quilt can hold.
    FolderLink,
    /// It is a pipe, a socket or a device.
    SpecialFile,
    /// It can't be read. A folder is kept without what can't be listed of it.
    Unreadable,
    /// It was removed after it had been listed.
    Vanished,
    /// It changed while it was read. It is kept as it was read, which may be partly old and partly new.
    Changed,
    /// It is kept without its setuid or setgid bit.
    SetId,
    /// It is another name of a file in the same folder, and comes back as a copy.
    HardLink,
}

impl SkipReason {
    pub(super) fn of_error(cause: io::ErrorKind) -> Self {
        if cause == io::ErrorKind::NotFound { Self::Vanished } else { Self::Unreadable }
    }

    /// Whether the content is stored all the same.
    pub fn is_stored(self) -> bool {
        matches!(self, Self::Changed | Self::SetId | Self::HardLink)
    }

    /// Its name in JSON.
    #[doc(hidden)]
    pub fn name(self) -> &'static str {
        match self {
            Self::Excluded => "excluded",
            Self::Hidden => "hidden",
            Self::Ignored => "gitignore",
            Self::DanglingLink => "dangling_link",
            Self::FolderLink => "folder_link",
            Self::SpecialFile => "special_file",
            Self::Unreadable => "unreadable",
            Self::Vanished => "vanished",
            Self::Changed => "changed",
            Self::SetId => "set_id",
            Self::HardLink => "hard_link",
        }
    }

    /// What is wrong with the entry, unless the user has asked to leave it out.
    #[doc(hidden)]
    pub fn unsupported_kind(self) -> Option<&'static str> {
        match self {
            Self::Excluded | Self::Hidden | Self::Ignored => None,
            Self::DanglingLink => Some("a link to nothing"),
            Self::FolderLink => Some("a link to a folder"),
            Self::SpecialFile => Some("a pipe, a socket or a device"),
            Self::Unreadable => Some("unreadable"),
            Self::Vanished => Some("removed meanwhile"),
            Self::Changed => Some("changed while it was read"),
            Self::SetId => Some("without its setuid or setgid bit"),
            Self::HardLink => Some("a hard link, which comes back as a copy"),
        }
    }
}

pub(super) struct FoundFile {
    pub(super) path: PathBuf,
    /// Its path inside the folder that was given, or its file name if it was given itself.
    pub(super) name: PathBuf,
    pub(super) len: u64,
}

/// The files for quilts.
#[derive(Default)]
pub(super) struct Walk {
    pub(super) files: Vec<FoundFile>,
    /// A folder that is left out stands for all that is in it.
    pub(super) skipped: Vec<(PathBuf, SkipReason)>,
    /// The patterns to exclude that have matched nothing.
    pub(super) unused_patterns: Vec<String>,
}

pub(super) fn unreadable(path: &Path, cause: impl std::fmt::Display) -> Error {
    ObjectErrorKind::Unreadable.because(format_args!(
        "{} can't be read ({cause}); check its permissions, or leave it out with --exclude",
        path.display()
    ))
}

/// The patterns of [`Filters::exclude`].
struct Excludes {
    patterns: Gitignore,
    /// Those that have matched nothing so far, as the matcher and as the user spell them.
    unused: Vec<(String, String)>,
}

impl Excludes {
    fn new(patterns: &[String]) -> Result<Self, Error> {
        let (mut builder, mut unused) = (GitignoreBuilder::new(""), Vec::new());
        for pattern in patterns {
            // In a .gitignore file, a line with `./` would match nothing, and one with `#` would be a comment.
            let line = match pattern.strip_prefix("./") {
                Some(rest) => format!("/{rest}"),
                None if pattern.starts_with('#') => format!("\\{pattern}"),
                None => pattern.clone(),
            };
            let line = names::composed(line.trim_end()).into_owned();
            builder.add_line(None, &line).map_err(|error| {
                unsuitable(format_args!("--exclude has {error}; give a pattern such as '*.log'"))
            })?;
            unused.push((line, pattern.clone()));
        }
        Ok(Self { patterns: builder.build().map_err(unsuitable)?, unused })
    }

    /// Whether any spelling of one path matches.
    fn has(&mut self, spellings: &[&Path], is_folder: bool) -> bool {
        !self.patterns.is_empty()
            && spellings.iter().any(|spelling| {
                let text = spelling.to_string_lossy();
                let text = names::composed(text.trim_start_matches("./").trim_matches('/'));
                let verdict = self.patterns.matched(&*text, is_folder);
                self.unused
                    .retain(|(line, _)| verdict.inner().is_none_or(|glob| glob.original() != line));
                // The folders around the one that is stored count only for an absolute pattern.
                let is_anchored =
                    verdict.inner().is_some_and(|glob| glob.original().starts_with('/'));
                verdict.is_ignore() && (is_anchored || spelling.is_relative())
            })
    }
}

/// The rules of git that apply in one folder of a walk, the outermost first, each with its depth.
struct GitRules(Vec<(usize, Gitignore)>);

impl GitRules {
    /// The rules of the folders around `path`, up to the top of its repository. The user's global rules are
    /// not among them, so that the ID is the same on every machine.
    fn around(path: &Path) -> Result<Self, Error> {
        let (mut rules, outer) = (Self(Vec::new()), Vec::from_iter(path.ancestors().skip(1)));
        let top = outer.iter().position(|folder| folder.join(".git").exists());
        let count = top.filter(|_| !path.join(".git").exists()).map_or(0, |top| top + 1);
        outer[..count].iter().rev().try_for_each(|folder| rules.enter(folder, 0))?;
        Ok(rules)
    }

    fn enter(&mut self, folder: &Path, depth: usize) -> Result<(), Error> {
        let mut builder = GitignoreBuilder::new(folder);
        for file in [".git/info/exclude", ".gitignore"].map(|name| folder.join(name)) {
            if file.is_file() {
                // Like git, this passes over a line that is no pattern, and takes bytes that are not UTF-8.
                let lossy = |error| {
                    fs::metadata(&file)
                        .ok()
                        .filter(|found| found.len() <= 1 << 20)
                        .and_then(|_| fs::read(&file).ok())
                        .map(|bytes| String::from_utf8_lossy(&bytes).into_owned())
                        .ok_or(error)
                };
                files::read_text(&file)
                    .or_else(lossy)
                    .map_err(|error| ObjectErrorKind::Unreadable.because(error))?
                    .lines()
                    .for_each(|line| drop(builder.add_line(None, line)));
            }
        }
        self.0.push((depth, builder.build().map_err(unsuitable)?));
        Ok(())
    }

    /// Whether git would ignore `path`, which is absolute and lies at this depth of the walk.
    fn ignore(&mut self, path: &Path, depth: usize, is_folder: bool) -> bool {
        self.0.retain(|(level, _)| *level < depth.max(1));
        let mut verdicts = self.0.iter().rev().map(|(_, rules)| rules.matched(path, is_folder));
        path.ends_with(".git")
            || verdicts
                .find(|verdict| !verdict.is_none())
                .is_some_and(|verdict| verdict.is_ignore())
    }
}

/// What a walk comes across.
pub(super) enum Found<'a> {
    /// `name` is its path inside the folder that was given, or its file name if it was given itself.
    Kept {
        path: &'a Path,
        name: &'a Path,
        depth: usize,
        is_folder: bool,
    },
    /// A folder that is left out stands for all that is in it.
    LeftOut(&'a Path, SkipReason),
    Failed(&'a Path, io::ErrorKind),
}

/// Applies filters to paths and to all that is in them.
pub(super) struct Walker<'a> {
    filters: &'a Filters,
    excludes: Excludes,
}

impl<'a> Walker<'a> {
    pub(super) fn new(filters: &'a Filters) -> Result<Self, Error> {
        Ok(Self { filters, excludes: Excludes::new(&filters.exclude)? })
    }

    /// The patterns to exclude that have matched nothing.
    pub(super) fn unused_patterns(self) -> Vec<String> {
        self.excludes.unused.into_iter().map(|(_, given)| given).collect()
    }

    /// Visits `root`, and then each folder's entries in the order of their names. It follows no link but `root`.
    pub(super) fn walk(
        &mut self,
        (root, is_given_alone): (&Path, bool),
        mut visit: impl FnMut(Found<'_>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let Self { filters, excludes } = self;
        let real = fs::canonicalize(root).map_err(|error| unreadable(root, error.kind()))?;
        let mut git = filters.gitignore.then(|| GitRules::around(&real)).transpose()?;
        let mut entries = WalkDir::new(root).sort_by_file_name().into_iter();
        while let Some(entry) = entries.next() {
            let entry = match entry {
                Ok(entry) => entry,
                Err(error) => {
                    let cause = error.io_error().map_or(io::ErrorKind::Other, io::Error::kind);
                    visit(Found::Failed(error.path().unwrap_or(root), cause))?;
                    continue;
                }
            };
            let (path, depth) = (entry.path(), entry.depth());
            let is_folder = entry.file_type().is_dir() || (depth == 0 && root.is_dir());
            let inside = path.strip_prefix(root).unwrap_or(path);
            let name = if depth == 0 { Path::new(entry.file_name()) } else { inside };
            let absolute = if depth == 0 { real.clone() } else { real.join(inside) };
            let left_out = if depth == 0 && (is_given_alone || root.file_name().is_none()) {
                None
            } else if excludes.has(&[name, path, &absolute], is_folder) {
                Some(SkipReason::Excluded)
            } else if filters.no_hidden
                && entry.file_name().as_encoded_bytes().starts_with(b".")
                && !(filters.keeps_well_known && entry.file_name() == ".well-known")
            {
                Some(SkipReason::Hidden)
            } else {
                git.as_mut()
                    .is_some_and(|git| git.ignore(&absolute, depth, is_folder))
                    .then_some(SkipReason::Ignored)
            };
            match left_out {
                None => {
                    git.iter_mut()
                        .filter(|_| is_folder)
                        .try_for_each(|git| git.enter(&absolute, depth))?;
                    visit(Found::Kept { path, name, depth, is_folder })?;
                }
                Some(reason) => {
                    visit(Found::LeftOut(path, reason))?;
                    if is_folder {
                        entries.skip_current_dir();
                    }
                }
            }
        }
        Ok(())
    }
}

impl Walk {
    pub(super) fn new(paths: &[&Path], filters: &Filters) -> Result<Self, Error> {
        let (mut walk, mut walker) = (Self::default(), Walker::new(filters)?);
        for &path in paths {
            if !path.is_dir() && !path.is_file() {
                // A path that does not exist gets its own error.
                Input::file(&Path::new(".").join(path))?;
                return Err(unsuitable(format_args!(
                    "{} is a pipe or a device, which no quilt can hold; store it with `floe store`",
                    path.display()
                )));
            }
            // Filters apply to the given paths too, since a shell's `*` may have named them. A folder
            // that is given alone is never left out.
            let mut outer = path.ancestors().skip(1).filter(|folder| folder.file_name().is_some());
            let is_given_alone = paths.len() == 1 && path.is_dir();
            if !is_given_alone && outer.any(|folder| walker.excludes.has(&[folder], true)) {
                walk.skipped.push((path.to_owned(), SkipReason::Excluded));
            } else {
                walker.walk((path, is_given_alone), |found| walk.add(found))?;
            }
        }
        walk.unused_patterns = walker.unused_patterns();
        Ok(walk)
    }

    fn add(&mut self, found: Found<'_>) -> Result<(), Error> {
        match found {
            Found::Kept { is_folder: true, .. } => {}
            Found::Kept { path, name, .. } => self.add_file(path, name)?,
            Found::LeftOut(path, reason) => self.skipped.push((path.to_owned(), reason)),
            Found::Failed(path, cause) => return Err(unreadable(path, cause)),
        }
        Ok(())
    }

    /// A link to a file counts as that file.
    fn add_file(&mut self, path: &Path, name: &Path) -> Result<(), Error> {
        let reason = match fs::metadata(path) {
            Ok(found) if found.is_file() => {
                self.files.push(FoundFile {
                    path: path.to_owned(),
                    name: name.to_owned(),
                    len: found.len(),
                });
                return Ok(());
            }
            Ok(found) if found.is_dir() => SkipReason::FolderLink,
            Ok(_) => SkipReason::SpecialFile,
            Err(error) if path.is_symlink() && error.kind() != io::ErrorKind::PermissionDenied => {
                SkipReason::DanglingLink
            }
            Err(error) => return Err(unreadable(path, error.kind())),
        };
        self.skipped.push((path.to_owned(), reason));
        Ok(())
    }
}
