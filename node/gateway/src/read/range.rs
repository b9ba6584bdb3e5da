//! `Range`, `If-Range`, `If-Match` and `If-None-Match`, as RFC 9110 has them.
//!
//! The `headers` crate does not fit. It refuses a tag without its quotes, which is how Walrus sends and takes
//! tags, and it can't read a position that overflows 64 bits.

use std::ops::Range;

use axum::http::{HeaderMap, HeaderName, header};

use crate::error::{ApiError, Cause};

pub(crate) enum Wanted {
    All,
    Part(Range<u64>),
    /// A sound range that has none of the bytes.
    Nothing,
}

fn tags(request: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &str> {
    let lists = request.get_all(name).into_iter().filter_map(|list| list.to_str().ok());
    lists.flat_map(|list| list.split(',')).map(str::trim)
}

/// Whether the client has these bytes already.
pub(crate) fn is_known(request: &HeaderMap, tag: &str) -> bool {
    tags(request, header::IF_NONE_MATCH)
        .any(|known| known == "*" || known.trim_start_matches("W/").trim_matches('"') == tag)
}

/// Fails if the client wants only bytes with another tag than this. A weak tag never matches.
pub(crate) fn check_match(request: &HeaderMap, tag: Option<&str>) -> Result<(), ApiError> {
    let holds = !request.contains_key(header::IF_MATCH)
        || tags(request, header::IF_MATCH)
            .any(|known| known == "*" || Some(known.trim_matches('"')) == tag);
    holds
        .then_some(())
        .ok_or_else(|| Cause::Precondition.because("`If-Match` does not have the ETag"))
}

/// A header that is malformed, or has several ranges, counts as none.
pub(crate) fn wanted(request: &HeaderMap, tag: &str, size: u64) -> Wanted {
    let is_current = |known: &str| known.trim_matches('"') == tag;
    let is_current =
        request.get(header::IF_RANGE).is_none_or(|known| known.to_str().is_ok_and(is_current));
    let range = match Vec::from_iter(request.get_all(header::RANGE))[..] {
        [only] if is_current => only.to_str().ok().and_then(|text| parse(text, size)),
        _ => None,
    };
    range.map_or(
        Wanted::All,
        |range| if range.is_empty() { Wanted::Nothing } else { Wanted::Part(range) },
    )
}

fn parse(text: &str, size: u64) -> Option<Range<u64>> {
    let number = |digits: &str| {
        let is_number = !digits.is_empty() && digits.bytes().all(|digit| digit.is_ascii_digit());
        is_number.then(|| digits.parse().unwrap_or(u64::MAX))
    };
    let (_, range) = text.split_once('=').filter(|(unit, _)| unit.eq_ignore_ascii_case("bytes"))?;
    match range.trim().split_once('-')? {
        ("", count) => Some(size.saturating_sub(number(count)?)..size),
        (first, "") => Some(number(first)?..size),
        (first, last) => {
            let (first, last) = (number(first)?, number(last)?);
            (first <= last).then(|| first..size.min(last.saturating_add(1)))
        }
    }
}
