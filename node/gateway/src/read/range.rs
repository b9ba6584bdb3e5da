//! `Range`, `If-Range` and `If-None-Match`, as RFC 9110 has them. A tag may come without its quotes.

use std::ops::Range;

use axum::http::{HeaderMap, header};

pub(crate) enum Wanted {
    All,
    Part(Range<u64>),
    /// A sound range that has none of the bytes.
    Nothing,
}

/// Whether the client has these bytes already.
pub(crate) fn is_known(request: &HeaderMap, tag: &str) -> bool {
    let lists = request.get_all(header::IF_NONE_MATCH).iter().filter_map(|list| list.to_str().ok());
    let mut known = lists.flat_map(|list| list.split(',')).map(str::trim);
    known.any(|known| known == "*" || known.trim_start_matches("W/").trim_matches('"') == tag)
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
