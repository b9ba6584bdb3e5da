//! Listing a bucket's objects, their versions, and the uploads that are under way.

use std::sync::Arc;

use base64::{Engine as _, engine::general_purpose::URL_SAFE_NO_PAD};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use s3s::{S3Request, S3Result, dto::*, s3_error};

use super::{
    checksums, etag, owner,
    page::{self, Entry, Page, Query},
    timestamp,
};
use crate::{
    index::{
        Stored, VersionId, Versions as _, View, key,
        records::{Upload, Version},
    },
    store::Store,
};

const RESERVED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~').remove(b'/');

/// Writes keys as the client has asked. XML can't hold every character that a key can.
#[derive(Clone, Copy)]
struct Encoder {
    is_url: bool,
}

impl Encoder {
    fn new(kind: Option<&EncodingType>) -> S3Result<Self> {
        match kind.map(EncodingType::as_str) {
            kind @ (None | Some(EncodingType::URL)) => Ok(Self { is_url: kind.is_some() }),
            Some(_) => Err(s3_error!(InvalidArgument, "The only encoding is url.")),
        }
    }

    fn text(self, text: &str) -> String {
        if self.is_url { utf8_percent_encode(text, RESERVED).to_string() } else { text.to_owned() }
    }

    fn unless_empty(self, text: &str) -> Option<String> {
        (!text.is_empty()).then(|| self.text(text))
    }

    fn prefixes<M>(self, page: &Page<M>) -> Option<Vec<CommonPrefix>> {
        Some(
            page.prefixes
                .iter()
                .map(|prefix| CommonPrefix { prefix: Some(self.text(prefix)) })
                .collect(),
        )
    }
}

/// The query of a request whose input has the usual fields. The bucket has to exist.
macro_rules! query {
    ($view:expr, $input:expr, $kind:expr, $marker:expr, $size:expr) => {{
        $view.bucket(&$input.bucket)?;
        Query {
            kind: $kind,
            bucket: &$input.bucket,
            prefix: $input.prefix.as_deref().unwrap_or_default(),
            delimiter: $input.delimiter.as_deref().unwrap_or_default(),
            marker: $marker.as_deref().unwrap_or_default(),
            from: None,
            size: page::size($size)?,
            is_first_only: false,
        }
    }};
}

fn current_objects(
    view: &View,
    query: &Query<'_>,
    encoder: Encoder,
    owner: Option<&Owner>,
) -> S3Result<(Page<Version>, Vec<Object>)> {
    let page = Query { is_first_only: true, from: None, ..*query }
        .run(view, |version: &Version| !version.is_delete_marker)?;
    let describe = |Entry { name, record, .. }: &Entry<Version>| Object {
        key: Some(encoder.text(name)),
        size: Some(record.size() as i64),
        e_tag: etag(&record.etag),
        last_modified: Some(timestamp(record.modified)),
        storage_class: Some(ObjectStorageClass::from_static(ObjectStorageClass::STANDARD)),
        checksum_algorithm: record
            .checksum
            .as_ref()
            .map(|checksum| vec![checksum.algorithm.clone().into()]),
        checksum_type: record.checksum.as_ref().map(checksums::kind_of),
        owner: owner.cloned(),
        restore_status: None,
    };
    let objects = page.entries.iter().map(describe).collect();
    Ok((page, objects))
}

pub(super) async fn list_objects(
    store: &Arc<Store>,
    request: S3Request<ListObjectsInput>,
) -> S3Result<ListObjectsOutput> {
    let (encoder, input, owner) =
        (Encoder::new(request.input.encoding_type.as_ref())?, request.input, owner(store));
    let list = move |view: &View| {
        let query = query!(view, input, key::VERSION, input.marker, input.max_keys);
        let (page, objects) = current_objects(view, &query, encoder, owner.as_ref())?;
        Ok(ListObjectsOutput {
            name: Some(input.bucket.clone()),
            // Clients decode every other key of this listing, but not this one.
            prefix: Some(query.prefix.to_owned()),
            marker: Some(encoder.text(query.marker)),
            delimiter: encoder.unless_empty(query.delimiter),
            max_keys: Some(query.size as i32),
            is_truncated: Some(page.next.is_some()),
            next_marker: page.next.as_ref().map(|(name, _)| encoder.text(name)),
            contents: Some(objects),
            common_prefixes: encoder.prefixes(&page),
            encoding_type: input.encoding_type.clone(),
            request_charged: None,
        })
    };
    store.index.read(list).await
}

pub(super) async fn list_objects_v2(
    store: &Arc<Store>,
    request: S3Request<ListObjectsV2Input>,
) -> S3Result<ListObjectsV2Output> {
    let (encoder, input) = (Encoder::new(request.input.encoding_type.as_ref())?, request.input);
    let marker = match input.continuation_token.as_deref().filter(|token| !token.is_empty()) {
        None => input.start_after.clone(),
        Some(token) => {
            let name =
                URL_SAFE_NO_PAD.decode(token).ok().and_then(|name| String::from_utf8(name).ok());
            Some(name.ok_or_else(|| {
                s3_error!(InvalidArgument, "That is no continuation token of this server.")
            })?)
        }
    };
    let owner = owner(store).filter(|_| input.fetch_owner == Some(true));
    let list = move |view: &View| {
        let query = query!(view, input, key::VERSION, marker, input.max_keys);
        let (page, objects) = current_objects(view, &query, encoder, owner.as_ref())?;
        Ok(ListObjectsV2Output {
            name: Some(input.bucket.clone()),
            prefix: Some(encoder.text(query.prefix)),
            delimiter: encoder.unless_empty(query.delimiter),
            start_after: input.start_after.as_deref().map(|name| encoder.text(name)),
            max_keys: Some(query.size as i32),
            key_count: Some((objects.len() + page.prefixes.len()) as i32),
            is_truncated: Some(page.next.is_some()),
            continuation_token: input.continuation_token.clone(),
            next_continuation_token: page
                .next
                .as_ref()
                .map(|(name, _)| URL_SAFE_NO_PAD.encode(name)),
            contents: Some(objects),
            common_prefixes: encoder.prefixes(&page),
            encoding_type: input.encoding_type.clone(),
            request_charged: None,
        })
    };
    store.index.read(list).await
}

pub(super) async fn list_object_versions(
    store: &Arc<Store>,
    request: S3Request<ListObjectVersionsInput>,
) -> S3Result<ListObjectVersionsOutput> {
    let (encoder, input, owner) =
        (Encoder::new(request.input.encoding_type.as_ref())?, request.input, owner(store));
    let list = move |view: &View| {
        let mut query = query!(view, input, key::VERSION, input.key_marker, input.max_keys);
        let after =
            match VersionId::parse(input.version_id_marker.as_deref().filter(|id| !id.is_empty()))?
            {
                Some(VersionId::Number(id)) => Some(id),
                // If that version is gone, the object's others are listed again rather than left out.
                Some(null) => Some(
                    view.version(query.bucket, query.marker, Some(null))?
                        .map_or(u64::MAX, |found| found.id),
                ),
                None => None,
            };
        query.from = after.map(|id| key::after(&key::version(query.bucket, query.marker, id)));
        let page = query.run(view, |_: &Version| true)?;
        let (mut versions, mut markers): (Vec<ObjectVersion>, Vec<DeleteMarkerEntry>) =
            Default::default();
        let first_is_latest = match page.entries.first() {
            Some(first) => view
                .version(query.bucket, &first.name, None)?
                .is_some_and(|latest| latest.id == !first.number),
            None => false,
        };
        for (position, Entry { name, number, record }) in page.entries.iter().enumerate() {
            let is_latest = Some(
                position
                    .checked_sub(1)
                    .map_or(first_is_latest, |before| page.entries[before].name != *name),
            );
            let id = Stored {
                id: !number,
                version: Version { is_null: record.is_null, ..Version::default() },
            }
            .version_id();
            let (key, version_id, last_modified) =
                (Some(encoder.text(name)), Some(id.to_string()), Some(timestamp(record.modified)));
            match record.is_delete_marker {
                true => markers.push(DeleteMarkerEntry {
                    key,
                    version_id,
                    last_modified,
                    is_latest,
                    owner: owner.clone(),
                }),
                false => versions.push(ObjectVersion {
                    key,
                    version_id,
                    last_modified,
                    is_latest,
                    owner: owner.clone(),
                    size: Some(record.size() as i64),
                    e_tag: etag(&record.etag),
                    storage_class: Some(ObjectVersionStorageClass::from_static(
                        ObjectVersionStorageClass::STANDARD,
                    )),
                    ..ObjectVersion::default()
                }),
            }
        }
        Ok(ListObjectVersionsOutput {
            name: Some(input.bucket.clone()),
            prefix: Some(encoder.text(query.prefix)),
            delimiter: encoder.unless_empty(query.delimiter),
            key_marker: Some(encoder.text(query.marker)),
            version_id_marker: Some(input.version_id_marker.clone().unwrap_or_default()),
            max_keys: Some(query.size as i32),
            is_truncated: Some(page.next.is_some()),
            next_key_marker: page.next.as_ref().map(|(name, _)| encoder.text(name)),
            next_version_id_marker: page
                .next
                .as_ref()
                .and_then(|next| Some(VersionId::Number(!next.1?).to_string())),
            versions: Some(versions),
            delete_markers: Some(markers),
            common_prefixes: encoder.prefixes(&page),
            encoding_type: input.encoding_type.clone(),
            request_charged: None,
        })
    };
    store.index.read(list).await
}

pub(super) async fn list_multipart_uploads(
    store: &Arc<Store>,
    request: S3Request<ListMultipartUploadsInput>,
) -> S3Result<ListMultipartUploadsOutput> {
    let (encoder, input, owner) =
        (Encoder::new(request.input.encoding_type.as_ref())?, request.input, owner(store));
    let list = move |view: &View| {
        let mut query = query!(view, input, key::UPLOAD, input.key_marker, input.max_uploads);
        let after =
            input.upload_id_marker.as_deref().and_then(|id| u64::from_str_radix(id, 16).ok());
        query.from = after.map(|id| key::after(&key::upload(query.bucket, query.marker, id)));
        let page = query.run(view, |_: &Upload| true)?;
        let describe = |Entry { name, number, record }: &Entry<Upload>| MultipartUpload {
            key: Some(encoder.text(name)),
            upload_id: Some(format!("{number:016x}")),
            initiated: Some(timestamp(record.created)),
            initiator: owner
                .clone()
                .map(|Owner { id, display_name }| Initiator { id, display_name }),
            owner: owner.clone(),
            storage_class: Some(StorageClass::from_static(StorageClass::STANDARD)),
            checksum_algorithm: record.algorithm.clone().map(Into::into),
            checksum_type: record
                .algorithm
                .as_ref()
                .map(|_| checksums::kind(record.is_full_object)),
        };
        Ok(ListMultipartUploadsOutput {
            bucket: Some(input.bucket.clone()),
            prefix: Some(encoder.text(query.prefix)),
            delimiter: encoder.unless_empty(query.delimiter),
            key_marker: Some(encoder.text(query.marker)),
            upload_id_marker: input.upload_id_marker.clone(),
            max_uploads: Some(query.size as i32),
            is_truncated: Some(page.next.is_some()),
            next_key_marker: page.next.as_ref().map(|(name, _)| encoder.text(name)),
            next_upload_id_marker: page
                .next
                .as_ref()
                .and_then(|next| Some(format!("{:016x}", next.1?))),
            uploads: Some(page.entries.iter().map(describe).collect()),
            common_prefixes: encoder.prefixes(&page),
            encoding_type: input.encoding_type.clone(),
            request_charged: None,
        })
    };
    store.index.read(list).await
}
