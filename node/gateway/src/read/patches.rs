//! The routes that read quilts, and folders of them.

use std::ops::Range;

use axum::{
    extract::Path,
    http::{HeaderMap, HeaderValue, header},
    response::IntoResponse as _,
};
use floe_codec::{AnyId, Axis, BlobId, ShardCount};
use floe_light::objects::FileEntry;
use serde_json::{Value, json};

use super::{Answer, Entity, Read, headers, range};
use crate::{
    error::{ApiError, Cause, NO_PATCH},
    ids::parse_id,
    routes::Shared,
};

const MAX_LISTED_QUILTS: usize = 4096;
/// The most bytes of JSON in a listing.
const MAX_LISTING_LEN: usize = 8 << 20;

impl Read {
    async fn patch(self, quilt: BlobId, columns: Range<u16>) -> Answer {
        let Shared { objects, settings, .. } = &*self.shared;
        if settings.max_read.is_some() {
            self.check_size(self.least_size(quilt, &columns).await?)?;
        }
        let patch = objects.read_patch(quilt, columns).await?;

        let allowed = (!settings.allows_all_tags).then_some(&settings.allowed_headers[..]);
        let mut headers = headers::stored(&patch.tags, allowed);
        add_name_headers(&mut headers, &patch.name);
        let entity = Entity::new(quilt.to_string(), objects.serve(patch.data));
        self.answer(Entity { headers, takes_ranges: true, ..entity }).await
    }

    /// A lower bound on the size of a patch, so that one that is far too large is refused before it is downloaded.
    async fn least_size(&self, quilt: BlobId, columns: &Range<u16>) -> Result<u64, ApiError> {
        /// A patch's name and tags take less than this.
        const MAX_HEAD: u64 = 1 << 18;
        let parameters = async { self.shared.client.chain().ok()?.parameters().await.ok() };
        let all_columns = parameters.await.map(|fixed| fixed.shards.threshold(Axis::Secondary));
        let all_columns = all_columns.unwrap_or(ShardCount::MAX.into()) as u64;
        let width = self.locate(quilt).await?.blob_len / all_columns;
        // All its columns but the last are full.
        Ok(((columns.len() as u64 - 1) * width).saturating_sub(MAX_HEAD))
    }
}

/// Adds a file's name, and the type that this suggests unless there is one.
pub(super) fn add_name_headers(headers: &mut HeaderMap, name: &str) {
    if let Some(guess) = mime_guess::from_path(name).first_raw() {
        headers.entry(header::CONTENT_TYPE).or_insert(HeaderValue::from_static(guess));
    }
    if let Ok(name) = HeaderValue::from_bytes(name.as_bytes()) {
        headers.insert("x-quilt-patch-identifier", name);
    }
}

/// The items of a listing. They are kept as text, since a tree of JSON values takes many times the memory.
#[derive(Default)]
pub(super) struct JsonList {
    items: Vec<String>,
    len: usize,
}

impl JsonList {
    pub(super) fn push(&mut self, item: &Value) -> Result<(), ApiError> {
        self.items.push(item.to_string());
        self.count(self.items.last().map_or(0, String::len))
    }

    /// Counts bytes towards the limit.
    pub(super) fn count(&mut self, len: usize) -> Result<(), ApiError> {
        self.len += len;
        (self.len <= MAX_LISTING_LEN).then_some(()).ok_or_else(too_many)
    }
}

fn too_many() -> ApiError {
    Cause::ReadTooLarge
        .because("there are too many files for the gateway; use `floe ls` or `floe quilt list`")
}

pub(crate) async fn by_id(Path(id): Path<String>, read: Read) -> Answer {
    match parse_id(&id)? {
        AnyId::Patch(quilt, columns) => read.patch(quilt, columns).await,
        _ => Err(Cause::Malformed.because("a patch ID has 50 characters")),
    }
}

pub(crate) async fn by_name(Path((id, name)): Path<(String, String)>, read: Read) -> Answer {
    let id = parse_id(&id)?;
    if let AnyId::Packed(_) = id {
        return Box::pin(read.packed_file(&id, &name)).await;
    }
    match read.shared.objects.find(&id, &name).await?.map(|file| file.id) {
        Some(AnyId::Patch(quilt, columns)) => read.patch(quilt, columns).await,
        _ => Err(NO_PATCH.because(format_args!("no file in {id} has that name"))),
    }
}

pub(crate) async fn list(Path(id): Path<String>, read: Read) -> Answer {
    let (objects, id, mut list) = (&read.shared.objects, parse_id(&id)?, JsonList::default());
    if let AnyId::Packed(_) = id {
        Box::pin(read.list_packed(&id, &mut list)).await?;
    } else {
        let quilts = objects.quilts_of(&id).await?;
        (quilts.len() <= MAX_LISTED_QUILTS).then_some(()).ok_or_else(too_many)?;
        let add = |FileEntry { name, tags, id, .. }| {
            list.push(&json!({ "identifier": name, "patch_id": id.to_string(), "tags": tags }))
        };
        objects.for_each_file(&quilts, add).await?;
    }
    range::check_match(&read.request.headers, None)?;
    let listing = objects.serve(format!("[{}]", list.items.join(",")).into_bytes().into());
    let headers = [
        (header::CONTENT_TYPE, HeaderValue::from_static("application/json")),
        (header::CONTENT_LENGTH, listing.remaining().into()),
    ];
    Ok((headers, read.body(listing)).into_response())
}
