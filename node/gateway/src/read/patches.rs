//! The routes that read quilts, and folders of them.

use std::ops::Range;

use axum::{
    extract::Path,
    http::{HeaderValue, header},
    response::IntoResponse as _,
};
use floe_codec::{AnyId, Axis, BlobId, ShardCount};
use floe_light::objects::FileEntry;
use serde_json::json;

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
        if let Some(guess) = mime_guess::from_path(&patch.name).first_raw() {
            headers.entry(header::CONTENT_TYPE).or_insert(HeaderValue::from_static(guess));
        }
        if let Ok(name) = HeaderValue::from_bytes(patch.name.as_bytes()) {
            headers.insert("x-quilt-patch-identifier", name);
        }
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
    match read.shared.objects.find(&parse_id(&id)?, &name).await?.map(|file| file.id) {
        Some(AnyId::Patch(quilt, columns)) => read.patch(quilt, columns).await,
        _ => Err(NO_PATCH.because(format_args!("no file in {id} has that name"))),
    }
}

pub(crate) async fn list(Path(id): Path<String>, read: Read) -> Answer {
    let objects = &read.shared.objects;
    let quilts = objects.quilts_of(&parse_id(&id)?).await?;
    (quilts.len() <= MAX_LISTED_QUILTS).then_some(()).ok_or_else(too_many)?;
    // The items are kept as text, since a tree of JSON values takes many times the memory.
    let (mut items, mut len): (Vec<String>, usize) = Default::default();
    let add = |FileEntry { name, tags, id, .. }| {
        let item =
            json!({ "identifier": name, "patch_id": id.to_string(), "tags": tags }).to_string();
        len += item.len();
        items.push(item);
        (len <= MAX_LISTING_LEN).then_some(()).ok_or_else(too_many)
    };
    objects.for_each_file(&quilts, add).await?;
    range::check_match(&read.request.headers, None)?;
    let listing = objects.serve(format!("[{}]", items.join(",")).into_bytes().into());
    let headers = [
        (header::CONTENT_TYPE, HeaderValue::from_static("application/json")),
        (header::CONTENT_LENGTH, listing.remaining().into()),
    ];
    Ok((headers, read.body(listing)).into_response())
}
