//! Copying an object, or a range of one into a part.

use std::{ops, sync::Arc};

use futures::TryStreamExt as _;
use s3s::{S3Error, S3Request, S3Result, dto::*, s3_error};

use super::{
    attributes::given,
    body::receive,
    checksums::{self, checksum_in, with_checksum},
    conditions::{Conditions, failed},
    etag,
    get::{Target, stream_of},
    multipart::PartTarget,
    timestamp,
    unsupported::not_implemented,
};
use crate::{
    http::Caller,
    index::{
        Transaction, Versions as _,
        records::{self, Attributes, Version},
    },
    store::Store,
};

/// The source of a request, and the conditions on it.
macro_rules! source {
    ($request:expr) => {{
        let input = &$request.input;
        let CopySource::Bucket { bucket, key, version_id } = &input.copy_source else {
            return Err(not_implemented("A source that is no bucket"));
        };
        let conditions = Conditions {
            if_match: input.copy_source_if_match.clone(),
            if_none_match: input.copy_source_if_none_match.clone(),
            if_modified_since: input.copy_source_if_modified_since.clone(),
            if_unmodified_since: input.copy_source_if_unmodified_since.clone(),
        };
        let check = move |version: &Version| {
            if conditions.is_unchanged(version)? { Err(failed()) } else { Ok(()) }
        };
        (Target::new(Caller::of(&$request), bucket, key, version_id.as_deref())?, check)
    }};
}

fn replaces(directive: Option<&str>) -> S3Result<bool> {
    match directive {
        None | Some("COPY") => Ok(false),
        Some("REPLACE") => Ok(true),
        Some(_) => Err(s3_error!(InvalidArgument, "A directive is COPY or REPLACE.")),
    }
}

/// Reads the source for its checksum by this algorithm, unless it has that. Also returns which version was read.
async fn checksum_of(
    store: &Arc<Store>,
    source: &Target,
    algorithm: &str,
) -> S3Result<(u64, Option<records::Checksum>)> {
    let (_, stored, _, mut reader) = source.open(store, |version| Ok(0..version.size())).await?;
    if stored.version.checksum.as_ref().is_some_and(|checksum| checksum.algorithm == algorithm) {
        return Ok((stored.id, stored.version.checksum));
    }
    let mut hasher = checksums::hasher(Some(algorithm));
    while let Some(bytes) = reader.next().await? {
        hasher.update(&bytes);
    }
    Ok((stored.id, checksum_in!(hasher.finalize())))
}

/// The copy shares the source's bytes, so it takes no time and adds nothing to the bill.
pub(super) async fn copy_object(
    store: &Arc<Store>,
    request: S3Request<CopyObjectInput>,
) -> S3Result<CopyObjectOutput> {
    let ((source, check_source), conditions) =
        (source!(request), Conditions::of_write(&request.headers)?);
    let mut input = request.input;
    let replaces_metadata =
        replaces(input.metadata_directive.as_ref().map(MetadataDirective::as_str))?;
    let replaces_tags = replaces(input.tagging_directive.as_ref().map(TaggingDirective::as_str))?;
    let given = given!(input).check()?;
    let is_same = (&source.bucket, &source.name, source.id) == (&input.bucket, &input.key, None);
    if is_same
        && !replaces_metadata
        && input.checksum_algorithm.is_none()
        && input.storage_class.is_none()
    {
        return Err(s3_error!(
            InvalidRequest,
            "Copying an object onto itself has to change its metadata."
        ));
    }
    let computed = match &input.checksum_algorithm {
        Some(name) => {
            Some(checksum_of(store, &source, checksums::algorithm(name.as_str())?).await?)
        }
        None => None,
    };
    let copy = move |transaction: &mut Transaction<'_>| {
        let (bucket, (source_bucket, old)) =
            (transaction.bucket(&input.bucket)?, source.find(transaction)?);
        check_source(&old.version)?;
        conditions.check_write(transaction, &input.bucket, &input.key)?;
        let (source_id, mut version) =
            (old.shown_id(&source_bucket), Version { upload: 0, ..old.version });
        match computed {
            Some((id, _)) if id != old.id => {
                return Err(s3_error!(OperationAborted, "The source has changed; try again."));
            }
            Some((_, checksum)) if checksum != version.checksum => {
                version.pieces.iter_mut().for_each(|piece| piece.checksum.clear());
                version.checksum = checksum;
            }
            _ => {}
        }
        let tags = if replaces_tags { &given.tags } else { &version.attributes.tags }.clone();
        // A copy of what was kept private must not become public with its bucket.
        let is_public =
            given.is_public.or(version.attributes.is_public.filter(|is_public| !is_public));
        version.attributes = Attributes {
            tags,
            is_public,
            ..if replaces_metadata { given } else { version.attributes }
        };
        version.pieces.iter().try_for_each(|piece| transaction.share(piece))?;
        let new = transaction.add_version((&input.bucket, &bucket), &input.key, version)?;
        let result = CopyObjectResult {
            e_tag: etag(&new.version.etag),
            last_modified: Some(timestamp(new.version.modified)),
            checksum_type: new.version.checksum.as_ref().map(checksums::kind_of),
            ..CopyObjectResult::default()
        };
        Ok(CopyObjectOutput {
            version_id: new.shown_id(&bucket).filter(|_| !new.version.is_null),
            copy_source_version_id: source_id,
            copy_object_result: Some(with_checksum!(new.version.checksum, result)),
            ..CopyObjectOutput::default()
        })
    };
    store.change(copy).await
}

fn source_range(text: Option<&str>, size: u64) -> S3Result<ops::Range<u64>> {
    match text.map(Range::parse) {
        None => Ok(0..size),
        Some(Ok(Range::Int { first, last: Some(last) })) if last < size => Ok(first..last + 1),
        Some(Ok(Range::Int { last: Some(_), .. })) => {
            Err(s3_error!(InvalidRange, "The range is not within the source."))
        }
        Some(_) => {
            Err(s3_error!(InvalidArgument, "The source's range has the form bytes=FIRST-LAST."))
        }
    }
}

/// A part needs the MD5 of its own bytes, so those are read and written again.
pub(super) async fn upload_part_copy(
    store: &Arc<Store>,
    request: S3Request<UploadPartCopyInput>,
) -> S3Result<UploadPartCopyOutput> {
    let ((source, check_source), input) = (source!(request), request.input);
    let target = PartTarget::new(input.bucket, input.key, &input.upload_id, input.part_number)?;
    let upload = target.upload(store).await?;
    let choose = move |version: &Version| {
        check_source(version)
            .and_then(|()| source_range(input.copy_source_range.as_deref(), version.size()))
    };
    let (bucket, stored, range, reader) = source.open(store, choose).await?;
    let bytes = stream_of(reader).map_err(S3Error::from);
    let part = target
        .commit(
            store,
            receive(store, range.end - range.start, upload.algorithm.as_deref(), bytes).await?,
        )
        .await?;
    let result = CopyPartResult {
        e_tag: etag(&part.etag),
        last_modified: Some(timestamp(part.modified)),
        ..CopyPartResult::default()
    };
    Ok(UploadPartCopyOutput {
        copy_part_result: Some(with_checksum!(part.checksum(), result)),
        copy_source_version_id: stored.shown_id(&bucket),
        ..UploadPartCopyOutput::default()
    })
}
