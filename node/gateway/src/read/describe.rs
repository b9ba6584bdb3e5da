//! The route that says what an ID names, so that a client can choose the route that reads it.

use axum::{Json, extract::Path};
use floe_codec::AnyId;
use floe_light::Error;
use floe_proto::RegistrationId;
use serde_json::{Value, json};

use super::Read;
use crate::{error::ApiError, ids::parse_id};

pub(crate) async fn id(Path(text): Path<String>, read: Read) -> Result<Json<Value>, ApiError> {
    let id = match (parse_id(&text), RegistrationId::from_object_id(&text)) {
        (Err(_), Some(object)) => AnyId::Blob(read.object(object).await?.0.blob),
        (id, _) => id?,
    };
    read.locate(id.blob()).await?;
    let kind = match id {
        AnyId::Blob(blob) => match read.shared.objects.index(blob).await {
            Ok(_) => "quilt",
            Err(Error::NoQuilt { .. }) => "blob",
            Err(error) => return Err(error.into()),
        },
        AnyId::Patch(..) => "patch",
        AnyId::Folder(_) => "folder",
        AnyId::Packed(_) => "packed",
        _ => "file",
    };
    Ok(Json(json!({ "id": id.to_string(), "kind": kind })))
}
