//! The routes that read quilts, and folders of them.

use std::ops::Range;

use axum::{
    extract::Path,
    http::{HeaderValue, header},
    response::IntoResponse as _,
};
use floe_codec::{AnyId, Axis, BlobId, Content, ShardCount, quilt::Entry};
use futures::{StreamExt as _, TryStreamExt as _, stream};
use serde_json::json;

use super::{Answer, Entity, Read, blobs::AT_ONCE, headers, range};
use crate::{
    error::{ApiError, Cause, NO_PATCH},
    ids::parse_id,
};

/// The most quilts and the most bytes in a listing.
const MAX_LISTED: (usize, usize) = (4096, 8 << 20);

impl Read {
    async fn patch(self, quilt: BlobId, columns: Range<u16>) -> Answer {
        let (whole, settings) = (self.locate(quilt).await?, &self.shared.settings);
        let shards = match self.shared.client.chain().ok().filter(|_| settings.max_read.is_some()) {
            Some(chain) => {
                chain.parameters().await.ok().map(|fixed| fixed.shards.threshold(Axis::Secondary))
            }
            None => None,
        };
        // All its columns but the last are full, so one that is far too large is not downloaded.
        let width = whole.blob_len / shards.unwrap_or(ShardCount::MAX.into()) as u64;
        self.check_size(((columns.len() as u64 - 1) * width).saturating_sub(1 << 18))?;
        let patch = self.shared.fetcher.patch(&whole, columns).await?;

        let allowed = (!settings.allows_all_tags).then_some(&settings.allowed_headers[..]);
        let mut headers = headers::stored(&patch.tags, allowed);
        if let Some(guess) = mime_guess::from_path(&patch.name).first_raw() {
            headers.entry(header::CONTENT_TYPE).or_insert(HeaderValue::from_static(guess));
        }
        if let Ok(name) = HeaderValue::from_bytes(patch.name.as_bytes()) {
            headers.insert("x-quilt-patch-identifier", name);
        }
        let tag = quilt.to_string();
        self.answer(Entity {
            tag,
            start: patch.data,
            headers,
            takes_ranges: true,
            ..Entity::default()
        })
        .await
    }
}

fn too_many() -> ApiError {
    Cause::ReadTooLarge.because("there are too many files for the gateway; use `floe quilt list`")
}

pub(crate) async fn by_id(Path(id): Path<String>, read: Read) -> Answer {
    match parse_id(&id)? {
        AnyId::Patch(quilt, columns) => read.patch(quilt, columns).await,
        _ => Err(Cause::Malformed.because("a patch ID has 50 characters")),
    }
}

pub(crate) async fn by_name(Path((id, name)): Path<(String, String)>, read: Read) -> Answer {
    match read.find(&read.quilts(&id).await?, &name).await? {
        Some((quilt, columns)) => read.patch(quilt, columns).await,
        None => Err(NO_PATCH.because(format_args!("no file in {id} has that name"))),
    }
}

pub(crate) async fn list(Path(id): Path<String>, read: Read) -> Answer {
    // As text, since a tree of values takes many times the bytes.
    let (mut items, mut len): (Vec<String>, usize) = Default::default();
    let quilts = read.quilts(&id).await?;
    (quilts.len() <= MAX_LISTED.0).then_some(()).ok_or_else(too_many)?;
    let reads = Vec::from_iter(quilts.iter().map(|quilt| read.index(*quilt)));
    let mut indexes = stream::iter(reads).buffered(AT_ONCE);
    for quilt in &quilts {
        for Entry { name, tags, columns } in
            indexes.try_next().await?.as_deref().unwrap_or_default()
        {
            let id = AnyId::Patch(*quilt, columns.clone()).to_string();
            items.push(json!({ "identifier": name, "patch_id": id, "tags": tags }).to_string());
            len += items[items.len() - 1].len();
            (len <= MAX_LISTED.1).then_some(()).ok_or_else(too_many)?;
        }
    }
    drop(indexes);
    range::check_match(&read.request.headers, None)?;
    let start = Content::from(format!("[{}]", items.join(",")).into_bytes());
    let len = start.len();
    let headers = [
        (header::CONTENT_TYPE, HeaderValue::from_static("application/json")),
        (header::CONTENT_LENGTH, len.into()),
    ];
    Ok((headers, read.body(Entity { start, ..Entity::default() }, len)).into_response())
}
