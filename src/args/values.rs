//! Reading the values of arguments.

use std::{
    net::SocketAddr,
    ops::Range,
    path::{Path, PathBuf},
    str::FromStr,
    time::Duration,
};

use clap::builder::{PathBufValueParser, TypedValueParser};
use floe_chain::NodeId;
use floe_codec::ShardCount;
use floe_proto::{Address, PeerId, U256, files};

const GWEI: u64 = 1_000_000_000;

/// A registered node, as a user names it.
#[derive(Debug, Clone, Copy)]
pub(crate) enum NodeName {
    Number(NodeId),
    Peer(PeerId),
}

impl FromStr for NodeName {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let number = text.parse().ok().map(NodeId).map(Self::Number);
        let name = number.or_else(|| text.parse().ok().map(Self::Peer));
        name.ok_or("give a node's number or peer ID, as `floe nodes` shows them")
    }
}

/// A shell leaves `~` as it is in `--key=~/wallet.key`, and so does a service manager in a variable.
pub(super) fn settings_path() -> impl TypedValueParser<Value = PathBuf> {
    PathBufValueParser::new().map(|path| files::resolve(Path::new(""), &path))
}

pub(super) fn media_type(text: &str) -> Result<String, &'static str> {
    /// The longest value of an attribute.
    const MAX_LEN: usize = 512;
    let text = text.trim();
    let is_type = text.parse::<mime::Mime>().is_ok_and(|kind| !kind.subtype().as_str().is_empty());
    (is_type && text.len() <= MAX_LEN)
        .then(|| text.to_owned())
        .ok_or("give a media type, such as image/png")
}

pub(super) fn node_number(text: &str) -> Result<usize, &'static str> {
    text.parse().map_err(|_| "give a node's number")
}

pub(super) fn shard_count(text: &str) -> Result<ShardCount, String> {
    let count: u64 = text.parse().map_err(|_| "give a whole number")?;
    ShardCount::new(count).map_err(|error| error.to_string())
}

pub(super) fn amount(text: &str) -> Result<U256, &'static str> {
    floe_chain::parse_amount(text)
        .ok_or("give a whole number of wei, or an amount such as 2eth or 5gwei")
}

/// Insuring a few wei costs as much as insuring the least value, so a forgotten unit would lose money.
pub(super) fn insured_value(text: &str) -> Result<U256, &'static str> {
    let value = some_amount(text)?;
    let lacks_unit =
        text.trim().ends_with(|last: char| last.is_ascii_digit()) && value < U256::from(GWEI);
    if lacks_unit { Err("give the unit too, as in 2eth") } else { Ok(value) }
}

pub(super) fn socket_address(text: &str) -> Result<SocketAddr, &'static str> {
    text.trim().parse().map_err(|_| "give an IP address and a port, as in 127.0.0.1:31415")
}

/// Mixed case is a checksum, which catches a mistyped address before coins go to it.
pub(super) fn address(text: &str) -> Result<Address, &'static str> {
    let address: Address = text.trim().parse().map_err(|_| "an address has 40 hex digits")?;
    let digits = text.trim().trim_start_matches("0x");
    let is_mixed = digits != digits.to_lowercase() && digits != digits.to_uppercase();
    let holds = !is_mixed || address.to_string().ends_with(digits);
    holds.then_some(address).ok_or("its checksum is wrong; copy the address again")
}

pub(super) fn price(text: &str) -> Result<u128, &'static str> {
    amount(text)?.try_into().map_err(|_| "that is more than any chain has")
}

/// In hundredths.
pub(super) fn percent(text: &str) -> Result<u16, &'static str> {
    let percent: Option<f64> = text.trim().trim_end_matches('%').parse().ok();
    let percent = percent.filter(|percent| (0.0..=100.0).contains(percent));
    percent.map(|percent| (100.0 * percent).round() as u16).ok_or("give a percentage from 0 to 100")
}

pub(super) fn bytes(text: &str) -> Result<u64, &'static str> {
    let text = Vec::from_iter(text.split_whitespace()).join(" ");
    let zero = if text.strip_prefix('.').is_some_and(|rest| rest.starts_with(char::is_numeric)) {
        "0"
    } else {
        ""
    };
    parse_size::parse_size(format!("{zero}{text}")).map_err(|_| "give a size such as 500GB or 4TiB")
}

pub(super) fn some_bytes(text: &str) -> Result<u64, &'static str> {
    Some(bytes(text)?).filter(|bytes| *bytes > 0).ok_or("give a size of at least one byte")
}

pub(super) fn some_amount(text: &str) -> Result<U256, &'static str> {
    Some(U256::from(price(text)?)).filter(|wei| !wei.is_zero()).ok_or("give at least one wei")
}

pub(super) fn epoch_length(text: &str) -> Result<Duration, String> {
    let length = humantime::parse_duration(text).map_err(|error| error.to_string())?;
    let fits = (1..=u32::MAX.into()).contains(&length.as_secs());
    fits.then_some(length).ok_or_else(|| "an epoch lasts from one second to 136 years".into())
}

pub(super) fn attribute(text: &str) -> Result<(String, String), &'static str> {
    let pair = text.split_once('=').filter(|(key, value)| !key.is_empty() && !value.is_empty());
    pair.map(|(key, value)| (key.into(), value.into()))
        .ok_or("give a key and a value, as in content-type=image/png")
}

pub(super) fn byte_range(text: &str) -> Result<Range<u64>, &'static str> {
    let parse = || {
        let (first, last) = text.split_once('-')?;
        let last: u64 = if last.trim().is_empty() { u64::MAX } else { last.trim().parse().ok()? };
        Some(first.trim().parse().ok()?..last.saturating_add(1)).filter(|range| !range.is_empty())
    };
    parse().ok_or("give the first and the last byte, as in 0-1023")
}

pub(super) fn pause(text: &str) -> Result<Duration, String> {
    let pause = humantime::parse_duration(text).map_err(|error| error.to_string())?;
    Some(pause).filter(|pause| pause.as_secs() >= 1).ok_or_else(|| "give a second or more".into())
}
