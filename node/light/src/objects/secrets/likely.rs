//! Guessing from a file's name and its first bytes whether it is a secret.

use std::path::Path;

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
    let text = String::from_utf8_lossy(&start[..start.len().min(EXAMINED)]);
    let is_key = |line: &str| {
        (line.contains("-----BEGIN") && line.contains("PRIVATE KEY"))
            || line.starts_with("AGE-SECRET-KEY-1")
    };
    NAMES.contains(&&*name)
        || EXTENSIONS.contains(&extension)
        || (name.starts_with(".env.") && !SAMPLES.contains(&extension))
        || text.lines().any(is_key)
}
