//! What people type and edit: IDs, addresses, amounts, settings and keys.

use std::{fmt::Display, fs, str::FromStr, sync::LazyLock};

use floe_chain::{
    Contract, Endpoint, Name, NetworkFile, QualifiedName, Wallet, format_amount, hex_keys,
    parse_amount,
};
use floe_codec::{AnyId, BlobId};
use floe_proto::{Identity, PeerAddress, files};
use floe_storage::Settings;

/// The wallet whose key is the last of [`key_seeds`].
pub(crate) static WALLET: LazyLock<Wallet> =
    LazyLock::new(|| load_wallet("ab".repeat(32).as_bytes()).unwrap());

fn load_wallet(contents: &[u8]) -> Result<Wallet, files::FileError> {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, contents).unwrap();
    Wallet::load_with_password(file.path(), || Ok("password".into()))
}

/// Whether a keystore's key derivation is quick. Floe allows some that take seconds.
fn is_cheap(keystore: &serde_json::Value) -> bool {
    let costs = ["crypto", "Crypto"]
        .into_iter()
        .flat_map(|name| ["n", "r", "p", "c"].map(|cost| &keystore[name]["kdfparams"][cost]));
    costs.filter_map(serde_json::Value::as_u64).all(|cost| cost <= 16)
}

fn address() -> String {
    format!("/ip4/127.0.0.1/udp/1/quic-v1/p2p/{}", Identity::from_seed(&[1; 32]).public().peer_id())
}

fn reads_back<T: FromStr + Display + PartialEq>(text: &str) -> bool {
    text.parse().is_ok_and(|value: T| {
        assert!(value.to_string().parse().ok() == Some(value));
        true
    })
}

pub(crate) fn id_seeds() -> Vec<Vec<u8>> {
    let id = BlobId([0xfb; 32]);
    let ids = [
        AnyId::Blob(id),
        AnyId::Patch(id, 1..3),
        AnyId::Folder(id),
        AnyId::File(id),
        AnyId::Packed(id),
    ];
    let others = [
        address(),
        "1.5eth".into(),
        "7gwei".into(),
        format!("0x{}/site", "ab".repeat(20)),
        "staking".into(),
        "/dns4/example.org/udp/1/quic-v1".into(),
        "/ip4/203.0.113.7/udp/31416/quic-v1".into(),
        "https://a:b@localhost/c".into(),
    ];
    ids.map(|id| id.to_string()).into_iter().chain(others).map(String::into_bytes).collect()
}

pub(crate) fn ids(input: &[u8]) -> bool {
    let text = &*String::from_utf8_lossy(input);
    let amount = parse_amount(text);
    assert!(amount.is_none_or(
        |wei| parse_amount(&wei.to_string()) == Some(wei) && !format_amount(wei).is_empty()
    ));
    [
        reads_back::<AnyId>(text),
        reads_back::<BlobId>(text),
        reads_back::<PeerAddress>(text),
        reads_back::<Name>(text),
        reads_back::<QualifiedName>(text),
        reads_back::<Contract>(text),
        amount.is_some(),
        text.parse::<Endpoint>().is_ok_and(|endpoint| !endpoint.to_string().is_empty()),
        Settings::parse_listen(text).is_ok(),
        Settings::parse_announce(text).is_ok(),
    ]
    .contains(&true)
}

pub(crate) fn settings_seeds() -> Vec<Vec<u8>> {
    let network = format!(
        "version = 1\nchain_rpc = ['http://localhost:1']\ncontract = '0x{}'\nbootstrap = ['{}']\n",
        "12".repeat(20),
        address()
    );
    let node = "version = 1\r\nnetwork = 'n'\nlisten = '/ip4/0.0.0.0/udp/1/quic-v1'\nmetrics = '127.0.0.1:2'\ndisks = ['ö']";
    let wide = format!("\u{feff}{node}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    vec![network.into(), node.into(), wide, format!("0x{}\n", "ab".repeat(32)).into()]
}

pub(crate) fn settings(input: &[u8]) -> bool {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, input).unwrap();
    NetworkFile::load(file.path()).is_ok()
        | files::read_settings::<Settings>(file.path()).is_ok()
        | files::read_key(file.path()).is_ok()
}

pub(crate) fn key_seeds() -> Vec<Vec<u8>> {
    let crypto = serde_json::json!({
        "cipher": "aes-128-ctr",
        "cipherparams": { "iv": "00".repeat(16) },
        "ciphertext": "11".repeat(32),
        "kdf": "scrypt",
        "kdfparams": { "dklen": 32, "n": 2, "p": 1, "r": 8, "salt": "22" },
    });
    let keystore =
        serde_json::json!({ "version": 3, "address": "33".repeat(20), "crypto": crypto })
            .to_string();
    let mnemonic = format!("# a comment\n{}junk\n", "test ".repeat(11));
    [keystore, mnemonic, format!("0x{}\r\n", "ab".repeat(32))].map(String::into_bytes).into()
}

/// Takes the input for a key file of any kind, and for data that is searched for keys before it is stored.
pub(crate) fn keys(input: &[u8]) -> bool {
    let digits =
        Vec::from_iter(input.iter().filter(|byte| **byte != 0).map(u8::to_ascii_lowercase));
    for (key, _) in hex_keys(input) {
        assert!(digits.windows(64).any(|run| run == hex::encode(key).as_bytes()));
    }
    let has_key = input.windows(64).any(|run| run == "ab".repeat(32).as_bytes());
    assert!(WALLET.scanner().is_in(input) || !has_key);
    let Some(text) = files::decode_text(input) else { return false };
    if serde_json::from_str(&text).is_ok_and(|keystore| is_cheap(&keystore)) {
        let _ = load_wallet(input);
    }
    Wallet::address_in(&text).is_some()
}
