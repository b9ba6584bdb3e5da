//! Reading a multipart form, and making a quilt of it.

use std::{
    collections::{BTreeMap, HashSet},
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};

use axum::{
    body::Body,
    http::{HeaderMap, header},
};
use bytes::Bytes;
use floe_codec::{
    Axis, Content, ShardCount, Spool,
    quilt::{self, Entry, Patch, QuiltError, Tags},
};
use floe_p2p::{compute, load};
use futures::{StreamExt as _, TryStreamExt as _};
use serde::Deserialize;
use serde_json::Value;

use super::body;
use crate::error::{ApiError, Cause};

const METADATA: &str = "_metadata";
/// Parsed JSON takes many times its bytes.
const MAX_METADATA: u64 = 1 << 20;

/// The parser keeps what it can't place yet, and searches all of it again for each new chunk.
const MAX_UNPARSED: usize = 1 << 20;
/// A quilt may be this many times the largest form, or this large. Its files have equal columns, so a
/// small form can make a huge one.
const MAX_QUILT: (u64, u64) = (4, 32 << 20);

#[derive(Deserialize)]
struct Described {
    identifier: String,
    tags: Option<BTreeMap<String, Value>>,
}

fn unreadable(error: multer::Error) -> ApiError {
    match error {
        multer::Error::StreamReadFailed(cause) if cause.is::<ApiError>() => {
            *cause.downcast().expect("it is one")
        }
        error => Cause::Malformed.because(format_args!("the body is no multipart form: {error}")),
    }
}

fn refusal(error: QuiltError) -> ApiError {
    match error {
        QuiltError::Spill(error) => error.into(),
        error => Cause::Malformed.because(format_args!("{:.300}", error.to_string())),
    }
}

/// Browsers and curl write a quote in a field's name as `%22`. They escape line breaks in the same
/// way, but no name in a quilt can have one, so `%0A` and `%0D` are taken as they stand.
fn unescape(name: &str) -> String {
    name.replace("%22", "\"")
}

/// The names and the bytes of a form's fields. `check` gets each name, and the fields before it, before its bytes are read.
pub(super) async fn fields(
    headers: &HeaderMap,
    form: Body,
    limit: u64,
    check: impl Fn(&str, &[(String, Content)]) -> Result<(), ApiError>,
) -> Result<Vec<(String, Content)>, ApiError> {
    let kind =
        headers.get(header::CONTENT_TYPE).and_then(|kind| kind.to_str().ok()).unwrap_or_default();
    let boundary = multer::parse_boundary(kind).map_err(unreadable)?;
    let unparsed = AtomicUsize::new(0);
    let count = |chunk: Result<Bytes, ApiError>| match unparsed
        .fetch_add(chunk.as_ref().map_or(0, Bytes::len), Relaxed)
    {
        ..=MAX_UNPARSED => chunk,
        _ => Err(Cause::Malformed.because("the form has over 1 MiB outside its fields")),
    };
    let mut form = multer::Multipart::new(body::limited(form, limit).map(count), boundary);
    let (spool, mut all): (Spool, Vec<(String, Content)>) = Default::default();
    while let Some(field) = form.next_field().await.map_err(unreadable)? {
        let name = unescape(field.name().unwrap_or_default());
        check(&name, &all)?;
        let field = field.inspect(|_| unparsed.store(0, Relaxed));
        all.push((name, body::collect(field.map_err(unreadable), &spool).await?));
    }
    if all.is_empty() { Err(no_file()) } else { Ok(all) }
}

fn no_file() -> ApiError {
    Cause::Malformed.because("the form has no file")
}

/// The files of a form, with their tags.
pub(super) async fn read(
    shards: ShardCount,
    headers: &HeaderMap,
    form: Body,
    limit: u64,
) -> Result<Vec<Patch>, ApiError> {
    let check = |name: &str, before: &[(String, Content)]| {
        quilt::check(shards, [(name, &Tags::new(), 0)]).map_err(refusal)?;
        let files = before.iter().filter(|(name, _)| name != METADATA).count();
        match name {
            METADATA if files < before.len() => Err(refusal(QuiltError::Repeat(name.into()))),
            _ if name != METADATA && files + 1 >= shards.threshold(Axis::Secondary) => {
                Err(refusal(QuiltError::TooLarge))
            }
            _ => Ok(()),
        }
    };
    let mut files = fields(headers, form, limit, check).await?;
    let metadata = files
        .iter()
        .position(|(name, _)| name == METADATA)
        .map(|position| files.remove(position).1);
    let mut patches = Vec::from_iter(files.into_iter().map(|(name, data)| Patch {
        name,
        tags: Tags::new(),
        data,
    }));
    if patches.is_empty() {
        return Err(no_file());
    }
    if let Some(metadata) = metadata {
        add_tags(&mut patches, metadata).await?;
    }
    Ok(patches)
}

/// `limit` is the size of the largest form.
pub(super) async fn pack(
    shards: ShardCount,
    patches: Vec<Patch>,
    limit: u64,
) -> Result<(Content, Vec<Entry>), ApiError> {
    let files = patches.iter().map(|patch| (&*patch.name, &patch.tags, patch.data.len()));
    let (len, max) = (
        quilt::check(shards, files).map_err(refusal)?,
        limit.saturating_mul(MAX_QUILT.0).max(MAX_QUILT.1),
    );
    if len > max {
        return Err(Cause::BodyTooLarge.because(format_args!(
            "these files make a quilt of {len} bytes, and this gateway takes {max}; store the largest by itself"
        )));
    }
    compute(move || quilt::pack(shards, patches)).await.map_err(refusal)
}

async fn add_tags(patches: &mut [Patch], metadata: Content) -> Result<(), ApiError> {
    if metadata.len() > MAX_METADATA {
        return Err(
            Cause::BodyTooLarge.because(format_args!("`{METADATA}` has over {MAX_METADATA} bytes"))
        );
    }
    let all: Vec<Described> = serde_json::from_slice(&load(metadata).await?).map_err(|error| {
        Cause::Malformed
            .because(format_args!("`{METADATA}` is no list of identifiers and tags: {error}"))
    })?;
    let mut seen: HashSet<String> = HashSet::new();
    for Described { identifier, tags } in all {
        let identifier = unescape(&identifier);
        if let Some(patch) = patches.iter_mut().find(|patch| patch.name == identifier) {
            let text =
                |value: Value| value.as_str().map_or_else(|| value.to_string(), String::from);
            patch.tags =
                tags.into_iter().flatten().map(|(key, value)| (key, text(value))).collect();
        }
        if let Some(repeat) = seen.replace(identifier) {
            return Err(refusal(QuiltError::Repeat(repeat)));
        }
    }
    Ok(())
}
