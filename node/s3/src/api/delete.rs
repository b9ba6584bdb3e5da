//! Deleting objects and versions.

use std::sync::Arc;

use s3s::{S3Request, S3Result, dto::*, s3_error};

use super::{
    conditions::{failed, matches},
    timestamp,
};
use crate::{
    index::{Transaction, VersionId, Versions as _},
    store::Store,
};

const MAX_KEYS: usize = 1000;

/// Returns the version to delete, unless that is not as the request expects. One that is gone meets any condition.
fn check(
    transaction: &Transaction<'_>,
    bucket: &str,
    object: &ObjectIdentifier,
) -> S3Result<Option<VersionId>> {
    if object.key.is_empty() || !s3s::path::check_key(&object.key) {
        return Err(s3_error!(InvalidArgument, "A key has 1 to 1024 bytes."));
    }
    let id = VersionId::parse(object.version_id.as_deref())?;
    let holds = transaction.version(bucket, &object.key, id)?.is_none_or(|old| {
        object.e_tag.clone().is_none_or(|etag| matches(&ETagCondition::ETag(etag), &old.version))
            && object.size.is_none_or(|size| size as u64 == old.version.size())
            && object
                .last_modified_time
                .as_ref()
                .is_none_or(|time| *time == timestamp(old.version.modified))
    });
    holds.then_some(id).ok_or_else(failed)
}

pub(super) async fn delete_object(
    store: &Arc<Store>,
    request: S3Request<DeleteObjectInput>,
) -> S3Result<DeleteObjectOutput> {
    let input = request.input;
    let object = ObjectIdentifier {
        key: input.key,
        version_id: input.version_id,
        e_tag: input.if_match.and_then(ETagCondition::into_etag),
        size: input.if_match_size,
        last_modified_time: input.if_match_last_modified_time,
    };
    let delete = move |transaction: &mut Transaction<'_>| {
        let (bucket, id) =
            (transaction.bucket(&input.bucket)?, check(transaction, &input.bucket, &object)?);
        Ok(transaction.delete_object((&input.bucket, &bucket), &object.key, id)?)
    };
    let done = store.change(delete).await?;
    Ok(DeleteObjectOutput {
        delete_marker: done.is_delete_marker.then_some(true),
        version_id: done.version_id,
        request_charged: None,
    })
}

pub(super) async fn delete_objects(
    store: &Arc<Store>,
    request: S3Request<DeleteObjectsInput>,
) -> S3Result<DeleteObjectsOutput> {
    let DeleteObjectsInput { bucket: name, delete: Delete { objects, quiet }, .. } = request.input;
    if objects.len() > MAX_KEYS {
        return Err(s3_error!(MalformedXML, "One request deletes at most {MAX_KEYS} objects."));
    }
    let delete = move |transaction: &mut Transaction<'_>| {
        let bucket = transaction.bucket(&name)?;
        let (mut deleted, mut errors): (Vec<DeletedObject>, Vec<Error>) = Default::default();
        for object in objects {
            let outcome = check(transaction, &name, &object);
            let (key, version_id) = (Some(object.key.clone()), object.version_id);
            match outcome {
                Ok(id) => {
                    let done = transaction.delete_object((&name, &bucket), &object.key, id)?;
                    let delete_marker_version_id =
                        done.version_id.filter(|_| done.is_delete_marker);
                    deleted.push(DeletedObject {
                        key,
                        version_id,
                        delete_marker: done.is_delete_marker.then_some(true),
                        delete_marker_version_id,
                    });
                }
                Err(error) => {
                    let (code, message) = (
                        Some(error.code().as_str().to_owned()),
                        error.message().map(str::to_owned),
                    );
                    errors.push(Error { key, version_id, code, message });
                }
            }
        }
        Ok(DeleteObjectsOutput {
            deleted: (quiet != Some(true)).then_some(deleted),
            errors: Some(errors),
            request_charged: None,
        })
    };
    store.change(delete).await
}
