//! The way in for `fuzz/` to the parsers of a request. It is no part of the API.

use axum::http::{HeaderMap, HeaderValue, Uri, header};

use crate::{
    blocklist, ids, names,
    publish::order::Order,
    query::Query,
    read::range::{self, Wanted},
};

const SIZE: u64 = 1000;

pub fn seeds() -> Vec<Vec<u8>> {
    let owner = format!("/?epochs=2&deletable=true&send_object_to=0x{}", "ab".repeat(20));
    let object = format!("0x{:064x}", 7);
    let (named, listed) = (
        format!("/v1/blobs/0x{}%2Fsite/a", "ab".repeat(20)),
        format!("- '{}' # why", "A".repeat(43)),
    );
    ["bytes=1-20", "bytes=-5", "/?strict_consistency_check=true", &owner, &object, &named, &listed]
        .map(Vec::from)
        .into()
}

/// Takes the input for a header, a target, an ID and a blocklist in turn.
pub fn request(input: &[u8]) -> bool {
    let is_range = HeaderValue::from_bytes(input).is_ok_and(|value| {
        let headers = HeaderMap::from_iter(
            [header::RANGE, header::IF_NONE_MATCH].map(|name| (name, value.clone())),
        );
        match range::wanted(&headers, "tag", SIZE) {
            Wanted::Part(part) => assert!(part.start < part.end && part.end <= SIZE),
            _ => return range::is_known(&headers, "tag"),
        }
        true
    });
    let is_query = Uri::try_from(input).is_ok_and(|uri| {
        uri.query().is_some()
            && (Order::parse(Query::of(&uri)).is_ok() | Query::of(&uri).into_check().is_ok())
    });
    let text = &*String::from_utf8_lossy(input);
    let name = names::split(text)
        .inspect(|(prefix, name, suffix)| assert_eq!([*prefix, name, suffix].concat(), text));
    is_range
        | name.is_some()
        | blocklist::parse(text).is_ok_and(|listed| !listed.is_empty())
        | is_query
        | ids::parse_object_id(text).is_some()
        | ids::parse_address(text).is_some()
        | ids::parse_id(text).is_ok()
}
