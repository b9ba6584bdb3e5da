//! The small files that people keep and edit: settings and keys.
//!
//! They are read as editors save them: UTF-8 or UTF-16, with a byte-order mark or without, with
//! any line ends. They are written whole or not at all, and only their owner may read them.

use std::{
    fs::{self, File},
    io::{self, Read as _, Write as _},
    path::{Path, PathBuf},
};

use serde::{Serialize, de::DeserializeOwned};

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
            io::ErrorKind::NotFound => Self::new(path, "no such file; check the path"),
            io::ErrorKind::IsADirectory => Self::new(path, "this is a folder; name a file"),
            io::ErrorKind::AlreadyExists => {
                Self::new(path, "it exists already and is left as it is; choose another name")
            }
            _ => Self::new(path, error),
        }
    }
}

/// Reads a text file of up to 1 MiB, and gives it with line feeds alone.
pub fn read_text(path: &Path) -> Result<String, FileError> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_LEN + 1).read_to_end(&mut bytes))
        .map_err(|error| FileError::io(path, error))?;
    if bytes.len() as u64 > MAX_LEN {
        return Err(FileError::new(path, "too large for a settings or key file; check the path"));
    }
    let utf16 = |unit: fn([u8; 2]) -> u16| match bytes.as_chunks() {
        (units, []) => {
            String::from_utf16(&units.iter().copied().map(unit).collect::<Vec<u16>>()).ok()
        }
        _ => None,
    };
    // These files start with ASCII, so a zero byte tells UTF-16 even without a byte-order mark.
    let text = match bytes[..] {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(u16::from_be_bytes),
        _ => str::from_utf8(&bytes).ok().map(str::to_owned),
    };
    let text =
        text.ok_or_else(|| FileError::new(path, "not UTF-8 or UTF-16 text; save it as UTF-8"))?;
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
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
    // The parser's own report quotes the file, which may be a key given by mistake.
    let located = |error: toml::de::Error| {
        let before =
            error.span().filter(|span| span.end > 0).and_then(|span| text.get(..span.start));
        let line = before.map(|before| format!("line {}: ", before.split('\n').count()));
        FileError::new(path, format!("{}{}", line.unwrap_or_default(), error.message().trim()))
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

/// Writes or replaces a TOML file.
pub fn write_settings<T: Serialize>(path: &Path, settings: &T) -> Result<(), FileError> {
    let text = toml::to_string_pretty(settings).map_err(|error| FileError::new(path, error))?;
    write_text(path, &format!("version = {SETTINGS_VERSION}\n{text}"), true)
}

/// Reads a key file: 64 hex digits, with `0x` or without.
pub fn read_key(path: &Path) -> Result<[u8; 32], FileError> {
    let text: String = read_text(path)?.to_ascii_lowercase().split_whitespace().collect();
    let mut key = [0; 32];
    hex::decode_to_slice(text.strip_prefix("0x").unwrap_or(&text), &mut key).map_err(|_| {
        FileError::new(path, "not a key file, which holds 64 hex digits and nothing else")
    })?;
    Ok(key)
}

/// Makes a random key and writes it to a new file. An existing file is never overwritten.
pub fn create_key(path: &Path) -> Result<[u8; 32], FileError> {
    let key: [u8; 32] = rand::random();
    write_text(path, &format!("0x{}\n", hex::encode(key)), false)?;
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
    fn savings(text: &str) -> Vec<Vec<u8>> {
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
        for bytes in savings("version = 1\n  name = \"flöe\" \n") {
            fs::write(&file, bytes).unwrap();
            assert_eq!(read_settings::<Sample>(file.path()).unwrap().name, "flöe");
        }
        for text in [format!(" 0X{} \n", "aB".repeat(32)), "ab".repeat(32)] {
            for bytes in savings(&text) {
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
