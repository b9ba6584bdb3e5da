//! Walking folders, and leaving out what the caller excludes or no quilt can hold.

use std::{
    fs,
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
    /// Leave out `.git`, and what the repository's `.gitignore` files name.
    pub gitignore: bool,
}

/// Why something is not stored.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SkipReason {
    /// It matches [`Filters::exclude`].
    Excluded,
    /// It falls under [`Filters::no_hidden`].
    Hidden,
    /// It falls under [`Filters::gitignore`].
    Ignored,
    /// It is a link to nothing.
    DanglingLink,
    /// It is a link to a folder.
    FolderLink,
    /// It is a pipe, a socket or a device.
    SpecialFile,
}

impl SkipReason {
    /// Its name in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Excluded => "excluded",
            Self::Hidden => "hidden",
            Self::Ignored => "gitignore",
            Self::DanglingLink => "dangling_link",
            Self::FolderLink => "folder_link",
            Self::SpecialFile => "special_file",
        }
    }

    /// What the entry is, unless the user has asked to leave it out.
    pub fn unsupported_kind(self) -> Option<&'static str> {
        match self {
            Self::Excluded | Self::Hidden | Self::Ignored => None,
            Self::DanglingLink => Some("a link to nothing"),
            Self::FolderLink => Some("a link to a folder"),
            Self::SpecialFile => Some("a pipe, a socket or a device"),
        }
    }
}

pub(super) struct FoundFile {
    pub(super) path: PathBuf,
    /// Its path inside the folder that was given, or its file name if it was given itself.
    pub(super) name: PathBuf,
    pub(super) len: u64,
}

#[derive(Default)]
pub(super) struct Walk {
    pub(super) files: Vec<FoundFile>,
    /// A folder that is left out stands for all that is in it.
    pub(super) skipped: Vec<(PathBuf, SkipReason)>,
    /// The patterns to exclude that have matched nothing.
    pub(super) unused_patterns: Vec<String>,
}

fn unreadable(path: &Path, cause: impl std::fmt::Display) -> Error {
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
        spellings.iter().any(|spelling| {
            let text = spelling.to_string_lossy();
            let text = names::composed(text.trim_start_matches("./").trim_matches('/'));
            let verdict = self.patterns.matched(&*text, is_folder);
            self.unused
                .retain(|(line, _)| verdict.inner().is_none_or(|glob| glob.original() != line));
            // The folders around the one that is stored count only for an absolute pattern.
            let is_anchored = verdict.inner().is_some_and(|glob| glob.original().starts_with('/'));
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
                // Like git, this passes over a line that is no pattern.
                files::read_text(&file)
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

impl Walk {
    pub(super) fn new(paths: &[&Path], filters: &Filters) -> Result<Self, Error> {
        let (mut walk, mut excludes) = (Self::default(), Excludes::new(&filters.exclude)?);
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
            if !is_given_alone && outer.any(|folder| excludes.has(&[folder], true)) {
                walk.skipped.push((path.to_owned(), SkipReason::Excluded));
            } else {
                walk.add((path, is_given_alone), filters, &mut excludes)?;
            }
        }
        walk.unused_patterns = excludes.unused.into_iter().map(|(_, given)| given).collect();
        Ok(walk)
    }

    fn add(
        &mut self,
        (root, is_given_alone): (&Path, bool),
        filters: &Filters,
        excludes: &mut Excludes,
    ) -> Result<(), Error> {
        let real = fs::canonicalize(root).map_err(|error| unreadable(root, error.kind()))?;
        let mut git = filters.gitignore.then(|| GitRules::around(&real)).transpose()?;
        let mut entries = WalkDir::new(root).sort_by_file_name().into_iter();
        while let Some(entry) = entries.next() {
            let entry = entry.map_err(|error| {
                let cause =
                    error.io_error().map_or(error.to_string(), |error| error.kind().to_string());
                unreadable(error.path().unwrap_or(root), cause)
            })?;
            let (path, depth) = (entry.path(), entry.depth());
            let is_folder = entry.file_type().is_dir() || (depth == 0 && root.is_dir());
            let inside = path.strip_prefix(root).unwrap_or(path);
            let name = if depth == 0 { Path::new(entry.file_name()) } else { inside };
            let absolute = if depth == 0 { real.clone() } else { real.join(inside) };
            let left_out = if depth == 0 && (is_given_alone || root.file_name().is_none()) {
                None
            } else if excludes.has(&[name, path, &absolute], is_folder) {
                Some(SkipReason::Excluded)
            } else if filters.no_hidden && entry.file_name().as_encoded_bytes().starts_with(b".") {
                Some(SkipReason::Hidden)
            } else {
                git.as_mut()
                    .is_some_and(|git| git.ignore(&absolute, depth, is_folder))
                    .then_some(SkipReason::Ignored)
            };
            match (left_out, is_folder) {
                (None, true) => git.as_mut().map_or(Ok(()), |git| git.enter(&absolute, depth))?,
                (None, false) => self.add_file(path, name)?,
                (Some(reason), _) => {
                    self.skipped.push((path.to_owned(), reason));
                    if is_folder {
                        entries.skip_current_dir();
                    }
                }
            }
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
            Err(error)
                if path.is_symlink() && error.kind() != std::io::ErrorKind::PermissionDenied =>
            {
                SkipReason::DanglingLink
            }
            Err(error) => return Err(unreadable(path, error.kind())),
        };
        self.skipped.push((path.to_owned(), reason));
        Ok(())
    }
}
