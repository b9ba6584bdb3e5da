//! The routes that read quilts, and folders of them.

use std::ops::Range;

use axum::{
    extract::Path,
    http::{HeaderValue, header},
    response::IntoResponse as _,
};
use floe_codec::{AnyId, Axis, BlobId, Content, ShardCount, quilt::Entry};
use serde_json::json;

use super::{Answer, Entity, Read, fetcher::SLIVERS, headers};
use crate::{
    error::{ApiError, Cause, NO_PATCH},
    ids::parse_id,
};

/// The most quilts of a folder that one request looks through, and the most bytes of a listing.
const MAX_LISTED: (usize, usize) = (256, 8 << 20);

impl Read {
    async fn quilts(&self, id: &str) -> Result<Vec<BlobId>, ApiError> {
        match parse_id(id)? {
            AnyId::Blob(quilt) => Ok(vec![quilt]),
            AnyId::Folder(manifest) => {
                let _room =
                    self.shared.fetcher.reserve(self.locate(manifest).await?.blob_len).await;
                let quilts = self.shared.client.read_folder(manifest).await?.quilts().to_vec();
                Some(quilts).filter(|quilts| quilts.len() <= MAX_LISTED.0).ok_or_else(too_many)
            }
            _ => Err(Cause::Malformed.because("that is no ID of a quilt or a folder")),
        }
    }

    async fn index(&self, quilt: BlobId) -> Result<Vec<Entry>, ApiError> {
        let _room = self.shared.fetcher.reserve(self.locate(quilt).await?.blob_len / SLIVERS).await;
        Ok(self.shared.client.list_quilt(quilt).await?)
    }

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
    for quilt in read.quilts(&id).await? {
        let entry = read.index(quilt).await?.into_iter().find(|entry| entry.name == name);
        if let Some(entry) = entry {
            return read.patch(quilt, entry.columns).await;
        }
    }
    Err(NO_PATCH.because(format_args!("no file in {id} has that name")))
}

pub(crate) async fn list(Path(id): Path<String>, read: Read) -> Answer {
    // As text, since a tree of values takes many times the bytes.
    let (mut items, mut len): (Vec<String>, usize) = Default::default();
    for quilt in read.quilts(&id).await? {
        for Entry { name, tags, columns } in read.index(quilt).await? {
            let item = json!({ "identifier": name, "patch_id": AnyId::Patch(quilt, columns).to_string(), "tags": tags });
            items.push(item.to_string());
            len += items[items.len() - 1].len();
            (len <= MAX_LISTED.1).then_some(()).ok_or_else(too_many)?;
        }
    }
    let start = Content::from(format!("[{}]", items.join(",")).into_bytes());
    let len = start.len();
    let headers = [
        (header::CONTENT_TYPE, HeaderValue::from_static("application/json")),
        (header::CONTENT_LENGTH, len.into()),
    ];
    Ok((headers, read.body(Entity { start, ..Entity::default() }, len)).into_response())
}
