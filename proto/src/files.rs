//! The small files that people keep and edit: settings and keys.
//!
//! They are read as editors save them: UTF-8 or UTF-16, with a byte-order mark or without, with
//! any line ends. They are written whole or not at all, and only their owner may read them.

use std::{
    env,
    fs::{self, File},
    io::{self, Read as _, Write as _},
    path::{Path, PathBuf},
};

use serde::{
    Deserialize as _, Deserializer, Serialize,
    de::{DeserializeOwned, Error as _},
};

const MAX_LEN: u64 = 1 << 20;
/// The version of every settings file that this release writes.
const SETTINGS_VERSION: i64 = 1;

/// A settings or key file that can't be used. It never shows a key.
#[derive(Debug, thiserror::Error)]
#[error("{}: {problem}", path.display())]
#[non_exhaustive]
pub struct FileError {
    /// The file.
    pub path: PathBuf,
    /// What is wrong with it.
    pub problem: String,
}

impl FileError {
    /// An error about `path`.
    #[doc(hidden)]
    pub fn new(path: &Path, problem: impl ToString) -> Self {
        Self { path: path.to_owned(), problem: problem.to_string() }
    }

    fn io(path: &Path, error: io::Error) -> Self {
        match error.kind() {
            _ if path.as_os_str().is_empty() => {
                Self::new(Path::new("\"\""), "the path is empty; name a file")
            }
            io::ErrorKind::NotFound => match lookalike_in(&path.to_string_lossy()) {
                Some(odd) => Self::new(path, format_args!("no such file, and the path has {odd}")),
                None => Self::new(path, "no such file; check the path"),
            },
            io::ErrorKind::IsADirectory => Self::new(path, "this is a folder; name a file"),
            io::ErrorKind::AlreadyExists => {
                Self::new(path, "it exists already and is left as it is; choose another name")
            }
            _ => Self::new(path, error),
        }
    }
}

/// Names a character that looks like a plain space or quote, and says what to do. Such characters
/// come with text that is copied from a web page or a word processor.
pub fn lookalike_in(text: &str) -> Option<&'static str> {
    text.chars().find_map(|character| match character {
        '\u{a0}' | '\u{2007}' | '\u{202f}' => Some("a no-break space; type a plain space instead"),
        '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}' | '\u{ad}' => {
            Some("an invisible character; type the line again")
        }
        '\u{2018}'..='\u{201f}' => Some("a curly quote; type a straight one instead"),
        _ if character.is_whitespace() && !character.is_ascii() => {
            Some("an unusual space; type a plain space instead")
        }
        _ => None,
    })
}

/// Resolves a path from a settings file or an option: `~` is the home folder, and a relative path
/// starts at `folder`. A path that exists under a folder really named `~` takes precedence.
pub fn resolve(folder: &Path, path: &Path) -> PathBuf {
    let literal = folder.join(path);
    match (path.strip_prefix("~"), env::home_dir()) {
        (Ok(rest), Some(home)) if !literal.exists() => home.join(rest),
        _ => literal,
    }
}

/// Reads a text file of up to 1 MiB, and turns all its line ends into line feeds.
pub fn read_text(path: &Path) -> Result<String, FileError> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_LEN + 1).read_to_end(&mut bytes))
        .map_err(|error| FileError::io(path, error))?;
    if bytes.len() as u64 > MAX_LEN {
        return Err(FileError::new(path, "too large for a settings or key file; check the path"));
    }
    decode_text(&bytes)
        .ok_or_else(|| FileError::new(path, "not UTF-8 or UTF-16 text; save it as UTF-8"))
}

/// Decodes UTF-8 or UTF-16 text, and turns all its line ends into line feeds.
pub fn decode_text(bytes: &[u8]) -> Option<String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| match bytes.as_chunks() {
        (units, []) => {
            String::from_utf16(&units.iter().copied().map(unit).collect::<Vec<u16>>()).ok()
        }
        _ => None,
    };
    // These files start with ASCII, so a zero byte identifies UTF-16 even without a byte-order
    // mark.
    let text = match bytes[..] {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(u16::from_be_bytes),
        _ => str::from_utf8(bytes).ok().map(str::to_owned),
    };
    Some(text?.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn write_text(path: &Path, text: &str, overwrite: bool) -> Result<(), FileError> {
    let folder =
        path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let write = || -> io::Result<()> {
        fs::create_dir_all(folder)?;
        let mut file = tempfile::NamedTempFile::new_in(folder)?;
        file.write_all(text.as_bytes())?;
        file.as_file().sync_all()?;
        if overwrite { file.persist(path) } else { file.persist_noclobber(path) }?;
        File::open(folder)?.sync_all()
    };
    write().map_err(|error| FileError::io(path, error))
}

/// Reads a TOML file. Its `version` is checked here, and is not passed on to `T`.
pub fn read_settings<T: DeserializeOwned>(path: &Path) -> Result<T, FileError> {
    let text = read_text(path)?;
    // Don't use the parser's own report. It quotes the file, which may be a key given by mistake.
    let located = |error: toml::de::Error| {
        let before =
            error.span().filter(|span| span.end > 0).and_then(|span| text.get(..span.start));
        let message = error.message().trim();
        let Some(number) = before.map(|before| before.split('\n').count()) else {
            return FileError::new(path, message);
        };
        let line = text.split('\n').nth(number - 1).unwrap_or_default();
        match lookalike_in(line.split('#').next().unwrap_or_default()) {
            Some(odd) => FileError::new(
                path,
                format_args!("line {number}: {message}, and the line has {odd}"),
            ),
            None => FileError::new(path, format_args!("line {number}: {message}")),
        }
    };
    let mut table = toml::de::DeTable::parse(&text).map_err(located)?;
    if let Some(version) = table.get_mut().remove("version") {
        let version = text.get(version.span()).unwrap_or_default();
        let problem = match version.trim_matches(['"', '\'']).parse() {
            Ok(SETTINGS_VERSION) => None,
            Ok(newer) if newer > SETTINGS_VERSION => Some(format!(
                "it has version {newer}, and this floe reads version {SETTINGS_VERSION}; upgrade floe"
            )),
            _ => Some(format!("its version is unknown; write `version = {SETTINGS_VERSION}`")),
        };
        problem.map_or(Ok(()), |problem| Err(FileError::new(path, problem)))?;
    }
    T::deserialize(toml::de::Deserializer::from(table)).map_err(located)
}

/// Reads a path in a settings file. An empty one is refused, since it would silently name the
/// file's own folder.
pub fn some_path<'de, D: Deserializer<'de>>(deserializer: D) -> Result<PathBuf, D::Error> {
    let path = String::deserialize(deserializer)?;
    match path.trim().is_empty() {
        true => Err(D::Error::custom("the path is empty; name a file")),
        false => Ok(path.into()),
    }
}

/// The text of a TOML file.
pub fn settings_text<T: Serialize>(settings: &T) -> Result<String, toml::ser::Error> {
    Ok(format!("version = {SETTINGS_VERSION}\n{}", toml::to_string_pretty(settings)?))
}

/// Writes or replaces a TOML file.
pub fn write_settings<T: Serialize>(path: &Path, settings: &T) -> Result<(), FileError> {
    write_text(path, &settings_text(settings).map_err(|error| FileError::new(path, error))?, true)
}

/// The words of a key file. A comment runs from `#` or `//` to the end of its line.
pub fn words(text: &str) -> impl Iterator<Item = &str> {
    let lines = text.lines().filter_map(|line| line.split('#').next()?.split("//").next());
    lines.flat_map(str::split_whitespace)
}

/// The key in the text of a key file: 64 hex digits, with `0x` or without.
pub fn parse_key(text: &str) -> Option<[u8; 32]> {
    let (digits, mut key) = (String::from_iter(words(text)).to_ascii_lowercase(), [0; 32]);
    hex::decode_to_slice(digits.strip_prefix("0x").unwrap_or(&digits), &mut key).ok().map(|()| key)
}

/// Reads a key file.
pub fn read_key(path: &Path) -> Result<[u8; 32], FileError> {
    parse_key(&read_text(path)?).ok_or_else(|| {
        FileError::new(
            path,
            "not a key file, which holds 64 hex digits and otherwise only comments",
        )
    })
}

/// Writes a new file that only its owner can read. An existing file is never overwritten.
#[doc(hidden)]
pub fn create_text(path: &Path, text: &str) -> Result<(), FileError> {
    write_text(path, text, false)
}

/// Makes a random key and writes it to a new file. An existing file is never overwritten.
pub fn create_key(path: &Path) -> Result<[u8; 32], FileError> {
    let key: [u8; 32] = rand::random();
    create_text(path, &format!("0x{}\n", hex::encode(key)))?;
    Ok(key)
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt as _;

    use super::*;

    #[derive(Debug, PartialEq, serde::Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Sample {
        name: String,
    }

    /// The text as various editors would save it.
    fn as_editors_save(text: &str) -> Vec<Vec<u8>> {
        let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let utf16 =
            |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
        vec![
            text.into(),
            marked.clone().into(),
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            utf16(text, u16::to_le_bytes),
        ]
    }

    #[test]
    fn files_are_read_however_an_editor_saved_them() {
        let file = tempfile::NamedTempFile::new().unwrap();
        for bytes in as_editors_save("version = 1\n  name = \"flöe\" \n") {
            fs::write(&file, bytes).unwrap();
            assert_eq!(read_settings::<Sample>(file.path()).unwrap().name, "flöe");
        }
        for text in [
            format!(" 0X{} \n", "aB".repeat(32)),
            "ab".repeat(32),
            format!("# Mine\n{} // cafe\n", "ab".repeat(32)),
        ] {
            for bytes in as_editors_save(&text) {
                fs::write(&file, bytes).unwrap();
                assert_eq!(read_key(file.path()).unwrap(), [0xab; 32]);
            }
        }
    }

    #[test]
    fn mistakes_are_named_without_quoting_the_file() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let problem = |text: &str| {
            fs::write(&file, text).unwrap();
            read_settings::<Sample>(file.path()).unwrap_err().problem
        };
        assert!(problem("name = \"a\"\n\nnmae = 1").starts_with("line 3: unknown field `nmae`"));
        assert!(problem("version = 2\nother = 1").contains("upgrade floe"));
        assert!(problem("version = true").contains("write `version = 1`"));
        assert!(problem("version = '1'").contains("missing field `name`"));
        assert!(problem("\nname\u{a0}= 'a'").starts_with("line 2: "));
        assert!(problem("name =\u{a0}'a'").contains("the line has a no-break space"));
        assert!(problem("name = \u{201c}a\u{201d}").contains("curly quote"));
        assert!(!problem("name = 1 # it\u{2019}s").contains("curly quote"));
        assert!(!problem(&"ab".repeat(32)).contains("abab"));
    }

    #[test]
    fn a_key_is_private_and_never_overwritten() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("new/key");
        let key = create_key(&path).unwrap();
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
        assert!(create_key(&path).unwrap_err().problem.contains("exists already"));
        assert_eq!(read_key(&path).unwrap(), key);
    }
}
