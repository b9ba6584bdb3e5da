//! What people type and edit: IDs, addresses, amounts, settings and keys.

use std::{fmt::Display, fs, str::FromStr};

use floe_chain::{Endpoint, NetworkFile, format_amount, parse_amount};
use floe_codec::{AnyId, BlobId};
use floe_proto::{Identity, PeerAddress, files};
use floe_storage::Settings;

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
    let ids = [AnyId::Blob(id), AnyId::Patch(id, 1..3), AnyId::Folder(id), AnyId::File(id)];
    let others = [
        address(),
        "1.5eth".into(),
        "7gwei".into(),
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
