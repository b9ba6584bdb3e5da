//! Reading the files of a packed folder, on the routes for quilts.

use axum::http::HeaderMap;
use floe_codec::AnyId;
use floe_light::objects::EntryKind;
use serde_json::json;

use super::{
    Answer, Entity, Read,
    patches::{JsonList, add_name_headers},
};
use crate::error::ApiError;

impl Read {
    pub(super) async fn packed_file(self, id: &AnyId, path: &str) -> Answer {
        let body = self
            .shared
            .objects
            .open_folder(id)
            .await?
            .get(path, ..)
            .await
            .map_err(ApiError::from_path_error)?;
        let mut headers = HeaderMap::new();
        add_name_headers(&mut headers, path);
        self.answer(Entity { headers, takes_ranges: true, ..Entity::new(id.to_string(), body) })
            .await
    }

    /// Lists the regular files whose paths a URL can have. They have no IDs of their own.
    pub(super) async fn list_packed(
        &self,
        id: &AnyId,
        list: &mut JsonList,
    ) -> Result<(), ApiError> {
        let mut listing = self.shared.objects.open_folder(id).await?.list("", true).await?;
        while let Some(entry) = listing.next().await? {
            match entry.path.to_str().filter(|_| entry.kind == EntryKind::File) {
                Some(path) => list.push(&json!({ "identifier": path, "patch_id": null, "tags": {}, "size": entry.size }))?,
                // Other entries count too, or a folder full of them would be read to its end.
                None => list.count(64 + entry.path.as_os_str().len())?,
            }
        }
        Ok(())
    }
}
