//! Reading an object, or only what is known about it.

use std::{ops, sync::Arc};

use bytes::Bytes;
use futures::{Stream, StreamExt as _, TryStreamExt as _, stream};
use http::{HeaderMap, HeaderValue, StatusCode, header};
use s3s::{S3Error, S3Request, S3Result, dto::*, s3_error};
use sync_wrapper::SyncStream;

use super::{
    attributes::HEADERS,
    checksums::{self, with_checksum},
    conditions::{Conditions, no_such_key},
    etag, page, timestamp,
};
use crate::{
    error::Result,
    http::Caller,
    index::{Rows as _, Stored, VersionId, Versions, blocking, key, records},
    lifecycle,
    store::{Reader, Store},
};

/// The object or the version that a request is about.
#[derive(Clone)]
pub(super) struct Target {
    pub(super) bucket: String,
    pub(super) name: String,
    pub(super) id: Option<VersionId>,
    caller: Caller,
}

impl Target {
    pub(super) fn new(
        caller: Caller,
        bucket: &str,
        name: &str,
        id: Option<&str>,
    ) -> S3Result<Self> {
        Ok(Self {
            bucket: bucket.to_owned(),
            name: name.to_owned(),
            id: VersionId::parse(id)?,
            caller,
        })
    }

    /// Its bucket and its version, if the caller may read that and it is no delete marker.
    pub(super) fn find(&self, rows: &impl Versions) -> S3Result<(records::Bucket, Stored)> {
        let (record, found) =
            (rows.bucket(&self.bucket)?, rows.version(&self.bucket, &self.name, self.id)?);
        self.caller.check_object(
            (&self.bucket, &record),
            &self.name,
            found.as_ref(),
            self.id.is_some(),
        )?;
        match found {
            None if self.id.is_some() => {
                Err(s3_error!(NoSuchVersion, "The version does not exist."))
            }
            None => Err(no_such_key()),
            Some(found) if !found.version.is_delete_marker => Ok((record, found)),
            Some(marker) => {
                let error = self.id.map_or_else(no_such_key, |_| {
                    s3_error!(MethodNotAllowed, "That is a delete marker.")
                });
                Err(with_headers(
                    error,
                    [
                        ("x-amz-delete-marker", "true".into()),
                        ("x-amz-version-id", marker.version_id().to_string()),
                    ],
                ))
            }
        }
    }

    pub(super) async fn load(&self, store: &Store) -> S3Result<(records::Bucket, Stored)> {
        let target = self.clone();
        store.index.read(move |view| target.find(view)).await
    }

    /// The same, and also a reader of the range that `choose` picks.
    pub(super) async fn open(
        &self,
        store: &Arc<Store>,
        choose: impl FnOnce(&records::Version) -> S3Result<ops::Range<u64>> + Send + 'static,
    ) -> S3Result<(records::Bucket, Stored, ops::Range<u64>, Reader)> {
        let (target, shared) = (self.clone(), store.clone());
        let open = move || loop {
            let (bucket, stored) = target.find(&shared.index.view()?)?;
            let pin = shared.pins.pin(&stored.version.pieces);
            // If it was deleted just now, the pin may have come too late.
            if shared.index.view()?.has(&key::version(&target.bucket, &target.name, stored.id))? {
                let range = choose(&stored.version)?;
                let reader = Reader::new(shared, &stored.version.pieces, range.clone(), pin);
                return Ok((bucket, stored, range, reader));
            }
        };
        blocking(open).await
    }
}

/// The target of a request whose input has the usual three fields.
macro_rules! target {
    ($request:expr) => {
        $crate::api::get::Target::new(
            $crate::http::Caller::of(&$request),
            &$request.input.bucket,
            &$request.input.key,
            $request.input.version_id.as_deref(),
        )
    };
}

pub(super) use target;

fn with_headers<const N: usize>(
    mut error: S3Error,
    headers: [(&'static str, String); N],
) -> S3Error {
    let all = headers.into_iter().chain([("content-type", "application/xml".into())]);
    let all = all.filter_map(|(name, value)| {
        Some((header::HeaderName::from_static(name), HeaderValue::try_from(value).ok()?))
    });
    error.set_headers(HeaderMap::from_iter(all));
    error
}

pub(super) fn stream_of(reader: Reader) -> impl Stream<Item = Result<Bytes>> + Send {
    stream::try_unfold(reader, async |mut reader| {
        Ok(reader.next().await?.map(|bytes| (bytes, reader)))
    })
}

/// The bytes that a request asks for, by a range or by the number of a part.
fn range_of(
    version: &records::Version,
    range: Option<Range>,
    part: Option<i32>,
) -> S3Result<ops::Range<u64>> {
    let size = version.size();
    match (range, part.map(|number| usize::try_from(number).unwrap_or(0))) {
        (None, None) => Ok(0..size),
        (Some(_), Some(_)) => {
            Err(s3_error!(InvalidRequest, "Give a range or a part, and not both."))
        }
        (Some(range), None) => {
            range.check(size).ok().filter(|range| !range.is_empty()).ok_or_else(|| {
                with_headers(
                    s3_error!(InvalidRange, "The range is not within the object."),
                    [("content-range", format!("bytes */{size}"))],
                )
            })
        }
        (None, Some(number)) if (1..=version.pieces.len()).contains(&number) => {
            let start: u64 = version.pieces[..number - 1].iter().map(|piece| piece.len).sum();
            Ok(start..start + version.pieces[number - 1].len)
        }
        (None, Some(_)) => {
            let mut error = s3_error!(InvalidPart, "The object has no such part.");
            error.set_status_code(StatusCode::BAD_REQUEST);
            Err(error)
        }
    }
}

/// Answers a GET or a HEAD, whose inputs and outputs have the same fields. Gives the output and a reader of the body.
macro_rules! read {
    ($store:expr, $request:expr, $output:ident) => {{
        let (target, input) = (target!($request)?, $request.input);
        let conditions = Conditions {
            if_match: input.if_match,
            if_none_match: input.if_none_match,
            if_modified_since: input.if_modified_since,
            if_unmodified_since: input.if_unmodified_since,
        };
        let (wanted, part) = (input.range, input.part_number);
        let choose = move |version: &records::Version| {
            conditions.check_read(version).and_then(|()| range_of(version, wanted, part))
        };
        let (bucket, stored, range, reader) = target.open($store, choose).await?;
        let (version, size) = (&stored.version, stored.version.size());
        let piece = part
            .filter(|_| version.is_multipart())
            .and_then(|number| version.pieces.get(number as usize - 1));
        let checksum =
            version.checksum.clone().filter(|_| input.checksum_mode.is_some() && wanted.is_none());
        let standard = |name: &str| version.attributes.headers.get(name).cloned();
        let [cache_control, content_disposition, content_encoding, content_language, content_type] =
            HEADERS.map(standard);
        let output = $output {
            accept_ranges: Some("bytes".into()),
            cache_control,
            content_disposition,
            content_encoding,
            content_language,
            content_type: content_type.or(Some("binary/octet-stream".into())),
            expires: standard("expires")
                .and_then(|date| Timestamp::parse(TimestampFormat::HttpDate, &date).ok()),
            content_length: Some((range.end - range.start) as i64),
            content_range: ((wanted.is_some() || piece.is_some()) && !range.is_empty())
                .then(|| format!("bytes {}-{}/{size}", range.start, range.end - 1)),
            parts_count: piece.map(|_| version.pieces.len() as i32),
            e_tag: etag(&version.etag),
            last_modified: Some(timestamp(version.modified)),
            metadata: Some(version.attributes.metadata.clone().into_iter().collect()),
            version_id: stored.shown_id(&bucket),
            checksum_type: checksum.as_ref().map(checksums::kind_of),
            expiration: lifecycle::expiration_header($store, &bucket, &target.name, version)
                .filter(|_| target.id.is_none()),
            ..$output::default()
        };
        let of_body = |whole: records::Checksum| match piece {
            Some(piece) => records::Checksum { value: piece.checksum.clone(), ..whole },
            None => whole,
        };
        let checksum = checksum.map(of_body).filter(|checksum| !checksum.value.is_empty());
        (with_checksum!(checksum, output), version.attributes.tags.len(), reader)
    }};
}

pub(super) async fn head_object(
    store: &Arc<Store>,
    request: S3Request<HeadObjectInput>,
) -> S3Result<HeadObjectOutput> {
    Ok(read!(store, request, HeadObjectOutput).0)
}

pub(super) async fn get_object(
    store: &Arc<Store>,
    request: S3Request<GetObjectInput>,
) -> S3Result<GetObjectOutput> {
    let input = &request.input;
    let overrides = [
        &input.response_cache_control,
        &input.response_content_disposition,
        &input.response_content_encoding,
        &input.response_content_language,
        &input.response_content_type,
    ];
    // Otherwise a link could make a browser run any public file as a page.
    if overrides.iter().any(|value| value.is_some())
        && !Caller::of(&request).may_read(&input.bucket)
    {
        return Err(s3_error!(
            InvalidRequest,
            "Only a signed request may choose the headers of its answer."
        ));
    }
    let (mut output, tags, mut reader) = read!(store, request, GetObjectOutput);
    // A failure before the first byte can still be told as one.
    let first = reader.next().await?;
    let rest =
        stream_of(reader).inspect_err(|error| tracing::warn!(%error, "a download has broken off"));
    output.body =
        Some(StreamingBlob::wrap(SyncStream::new(stream::iter(first.map(Ok)).chain(rest))));
    output.tag_count = (tags > 0).then_some(tags as i32);
    Ok(output)
}

pub(super) async fn get_object_attributes(
    store: &Arc<Store>,
    request: S3Request<GetObjectAttributesInput>,
) -> S3Result<GetObjectAttributesOutput> {
    let ((bucket, stored), input) = (target!(request)?.load(store).await?, &request.input);
    let wants = |name: &str| {
        input
            .object_attributes
            .iter()
            .flat_map(|list| list.as_str().split(','))
            .any(|one| one.trim() == name)
    };
    let (version, most) = (&stored.version, page::size(input.max_parts)?);
    let describe = |piece: &records::Piece| {
        let checksum = version
            .checksum
            .clone()
            .map(|whole| records::Checksum { value: piece.checksum.clone(), ..whole });
        let part = ObjectPart {
            part_number: Some(piece.number as i32),
            size: Some(piece.len as i64),
            ..ObjectPart::default()
        };
        with_checksum!(checksum.filter(|checksum| !checksum.value.is_empty()), part)
    };
    let mut later = version
        .pieces
        .iter()
        .filter(|piece| piece.number as i32 > input.part_number_marker.unwrap_or(0));
    let parts = Vec::from_iter(later.by_ref().take(most).map(describe));
    let parts = GetObjectAttributesParts {
        is_truncated: Some(later.next().is_some()),
        max_parts: Some(most as i32),
        part_number_marker: Some(input.part_number_marker.unwrap_or(0)),
        next_part_number_marker: parts.last().and_then(|part| part.part_number),
        total_parts_count: Some(version.pieces.len() as i32),
        parts: Some(parts),
    };
    let checksum = version.checksum.clone().filter(|_| wants("Checksum")).map(|checksum| {
        let kind = checksums::kind_of(&checksum);
        with_checksum!(
            Some(checksum),
            Checksum { checksum_type: Some(kind), ..Checksum::default() }
        )
    });
    Ok(GetObjectAttributesOutput {
        checksum,
        e_tag: etag(&version.etag).filter(|_| wants("ETag")),
        object_parts: (wants("ObjectParts") && version.is_multipart()).then_some(parts),
        object_size: wants("ObjectSize").then_some(version.size() as i64),
        storage_class: wants("StorageClass")
            .then(|| StorageClass::from_static(StorageClass::STANDARD)),
        last_modified: Some(timestamp(version.modified)),
        version_id: stored.shown_id(&bucket),
        ..GetObjectAttributesOutput::default()
    })
}
