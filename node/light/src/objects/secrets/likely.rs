//! Guessing from a file's name and its first bytes whether it is a secret.

use std::path::Path;

use memchr::memmem;

const NAMES: [&str; 17] = [
    ".env",
    ".envrc",
    ".git-credentials",
    ".htpasswd",
    ".netrc",
    ".npmrc",
    ".pgpass",
    ".pypirc",
    "credentials",
    "credentials.json",
    "credentials.toml",
    "id_dsa",
    "id_ecdsa",
    "id_ed25519",
    "id_rsa",
    "kubeconfig",
    "wallet.dat",
];
const EXTENSIONS: [&str; 9] =
    ["env", "jks", "kdbx", "key", "keystore", "p12", "pfx", "ppk", "tfstate"];
/// A file such as `.env.example` shows which settings there are, and is meant to be shared.
const SAMPLES: [&str; 4] = ["dist", "example", "sample", "template"];
/// Keys in text are looked for only this far into a file.
const EXAMINED: usize = 16 << 10;

pub(super) fn is_secret(path: &Path, start: &[u8]) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    let extension = name.rsplit_once('.').map_or("", |(_, extension)| extension);
    let has = |line: &[u8], text: &str| memmem::find(line, text.as_bytes()).is_some();
    let is_key = |line: &[u8]| {
        (has(line, "-----BEGIN") && has(line, "PRIVATE KEY"))
            || line.starts_with(b"AGE-SECRET-KEY-")
    };
    // Few files have this word, and looking for it is far quicker than going through their lines.
    let text = Some(&start[..start.len().min(EXAMINED)])
        .filter(|text| has(text, "KEY"))
        .unwrap_or_default();
    NAMES.contains(&&*name)
        || EXTENSIONS.contains(&extension)
        || (name.starts_with(".env.") && !SAMPLES.contains(&extension))
        || text.split(|byte| *byte == b'\n').any(is_key)
}

#[test]
fn keys_are_known_by_their_text() {
    let is_key = |text: &[u8]| is_secret(Path::new("notes"), text);
    assert!(is_key(b"# public key\nAGE-SECRET-KEY-1A") && is_key(b"AGE-SECRET-KEY-PQ-1A"));
    assert!(is_key(b"\xff\n-----BEGIN RSA PRIVATE KEY-----\r\n"));
    assert!(
        !is_key(b"-----BEGIN PUBLIC KEY-----\nPRIVATE KEY")
            && !is_key(b"a line with AGE-SECRET-KEY-1")
    );
}
