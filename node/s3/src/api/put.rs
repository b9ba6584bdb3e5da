//! Putting an object in one request, or from a form.

use std::sync::Arc;

use http::Method;
use s3s::{S3Request, S3Result, dto::*, s3_error};

use super::{
    attributes::given,
    body::{Incoming, Received},
    checksums::{self, checksum_in, with_checksum},
    conditions::Conditions,
    etag,
    unsupported::not_implemented,
};
use crate::{
    index::{Transaction, Versions as _, records::Version},
    lifecycle,
    store::Store,
};

/// Applies to the fields of a form the checks that a request's path and headers have had.
fn check_form(input: &PutObjectInput) -> S3Result<()> {
    if input.key.is_empty() || !s3s::path::check_key(&input.key) {
        return Err(s3_error!(InvalidArgument, "A key has 1 to 1024 bytes."));
    }

    let is_special = [
        &input.sse_customer_algorithm,
        &input.ssekms_key_id,
        &input.website_redirect_location,
        &input.grant_read,
        &input.grant_full_control,
    ]
    .iter()
    .any(|field| field.is_some())
        || input.server_side_encryption.is_some()
        || input.object_lock_mode.is_some()
        || input.object_lock_legal_hold_status.is_some()
        || input.write_offset_bytes.is_some()
        || input
            .storage_class
            .as_ref()
            .is_some_and(|class| class.as_str() != StorageClass::STANDARD);
    if is_special { Err(not_implemented("A field of the form")) } else { Ok(()) }
}

pub(super) async fn put_object(
    store: &Arc<Store>,
    request: S3Request<PutObjectInput>,
) -> S3Result<PutObjectOutput> {
    let (mut input, is_form) = (request.input, request.method == Method::POST);
    if is_form {
        check_form(&input)?;
    }
    let given = given!(input);
    // A form's signature does not cover its query.
    let attributes = if is_form { given } else { given.with_query(&request.uri) }.check()?;
    let conditions = Conditions {
        if_match: input.if_match.take(),
        if_none_match: input.if_none_match.take(),
        ..Conditions::default()
    };
    let (bucket, name) = (input.bucket.clone(), input.key.clone());
    // A long body is not worth receiving if it will be refused.
    if input.content_length.is_none_or(|len| len > crate::store::BLOCK_LEN as i64) {
        let (bucket, name, conditions) = (bucket.clone(), name.clone(), conditions.clone());
        store
            .index
            .read(move |view| {
                view.bucket(&bucket).and_then(|_| conditions.check_write(view, &bucket, &name))
            })
            .await?;
    }
    let incoming = Incoming {
        checksum: checksum_in!(input),
        body: input.body,
        headers: &request.headers,
        uri: &request.uri,
        extensions: &request.extensions,
        trailers: request.trailing_headers,
        is_form,
        md5: input.content_md5.or(request
            .headers
            .contains_key("content-md5")
            .then(String::new)
            .filter(|_| !is_form)),
        algorithm: input.checksum_algorithm.as_ref().map(ChecksumAlgorithm::as_str),
    };
    let Received { draft, etag: md5, checksum } = incoming.receive(store).await?;
    let commit = move |transaction: &mut Transaction<'_>| -> S3Result<_> {
        let record = transaction.bucket(&bucket)?;
        conditions.check_write(transaction, &bucket, &name)?;
        let version = Version {
            etag: md5,
            pieces: vec![draft.commit(transaction)?],
            attributes,
            checksum,
            ..Version::default()
        };
        Ok((transaction.add_version((&bucket, &record), &name, version)?, record))
    };
    let (stored, bucket) = store.commit(commit).await?;
    let output = PutObjectOutput {
        e_tag: etag(&stored.version.etag),
        version_id: stored.shown_id(&bucket).filter(|_| !stored.version.is_null),
        checksum_type: stored.version.checksum.as_ref().map(checksums::kind_of),
        expiration: lifecycle::expiration_header(store, &bucket, &input.key, &stored.version),
        ..PutObjectOutput::default()
    };
    Ok(with_checksum!(stored.version.checksum, output))
}
