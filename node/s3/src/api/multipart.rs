//! Multipart uploads. Each part is a write of its own, and completing an upload moves no bytes.

use std::{collections::BTreeMap, sync::Arc};

use s3s::{
    S3Error, S3Request, S3Result,
    crypto::{Checksum as _, Md5},
    dto::*,
    s3_error,
};

use super::{
    attributes::given,
    body::{Incoming, Received},
    checksums::{self, checksum_in, with_checksum},
    conditions::Conditions,
    etag, owner, page, timestamp,
};
use crate::{
    index::{
        Rows as _, Stored, Transaction, Versions, View, key, now,
        records::{self, Piece, Upload, Version},
    },
    store::Store,
};

const MAX_PARTS: i32 = 10_000;
/// The least that a part has, unless it is the last.
const MIN_PART_LEN: u64 = 5 << 20;

fn no_such_upload() -> S3Error {
    s3_error!(NoSuchUpload, "The upload does not exist; it may have been completed or aborted.")
}

#[derive(Clone)]
struct UploadTarget {
    bucket: String,
    name: String,
    id: u64,
}

impl UploadTarget {
    fn new(bucket: String, name: String, id: &str) -> Self {
        Self { bucket, name, id: u64::from_str_radix(id, 16).unwrap_or(u64::MAX) }
    }

    fn row(&self) -> Vec<u8> {
        key::upload(&self.bucket, &self.name, self.id)
    }

    fn find(&self, rows: &impl Versions) -> S3Result<Upload> {
        rows.bucket(&self.bucket)?;
        rows.get(&self.row())?.ok_or_else(no_such_upload)
    }
}

/// The part that a request writes.
pub(super) struct PartTarget(UploadTarget, u32);

impl PartTarget {
    pub(super) fn new(bucket: String, name: String, upload: &str, number: i32) -> S3Result<Self> {
        match (1..=MAX_PARTS).contains(&number) {
            true => Ok(Self(UploadTarget::new(bucket, name, upload), number as u32)),
            false => Err(s3_error!(InvalidArgument, "A part has a number from 1 to {MAX_PARTS}.")),
        }
    }

    pub(super) async fn upload(&self, store: &Store) -> S3Result<Upload> {
        let target = self.0.clone();
        store.index.read(move |view| target.find(view)).await
    }

    pub(super) async fn commit(self, store: &Store, received: Received) -> S3Result<records::Part> {
        let (Self(target, number), Received { draft, etag, checksum }) = (self, received);
        let commit = move |transaction: &mut Transaction<'_>| {
            target.find(transaction)?;
            let (row, records::Checksum { algorithm, value }) =
                (key::part(target.id, number), checksum.unwrap_or_default());
            if let Some(old) = transaction.get::<records::Part>(&row)? {
                transaction.release(&old.piece)?;
            }
            let piece = Piece { number, checksum: value, ..draft.commit(transaction)? };
            let part = records::Part { modified: now(), piece, etag, algorithm };
            transaction.put(&row, &part)?;
            Ok(part)
        };
        store.commit(commit).await
    }
}

impl records::Part {
    pub(super) fn checksum(&self) -> Option<records::Checksum> {
        let checksum = records::Checksum {
            algorithm: self.algorithm.clone(),
            value: self.piece.checksum.clone(),
        };
        (!checksum.value.is_empty()).then_some(checksum)
    }
}

pub(super) async fn create_multipart_upload(
    store: &Arc<Store>,
    request: S3Request<CreateMultipartUploadInput>,
) -> S3Result<CreateMultipartUploadOutput> {
    let mut input = request.input;
    let attributes = given!(input).with_query(&request.uri).check()?;
    let algorithm = input
        .checksum_algorithm
        .as_ref()
        .map(|name| checksums::algorithm(name.as_str()))
        .transpose()?;
    let is_full_object = match (algorithm, input.checksum_type.as_ref().map(ChecksumType::as_str)) {
        (_, None) => algorithm == Some("CRC64NVME"),
        (Some(name), Some(ChecksumType::FULL_OBJECT)) if checksums::crc(name).is_some() => true,
        (Some(name), Some(ChecksumType::COMPOSITE)) if name != "CRC64NVME" => false,
        _ => {
            return Err(s3_error!(
                InvalidRequest,
                "That type of checksum does not go with that algorithm."
            ));
        }
    };
    let upload = Upload {
        created: now(),
        attributes,
        algorithm: algorithm.map(str::to_owned),
        is_full_object,
    };
    let create = move |transaction: &mut Transaction<'_>| {
        let id = transaction.bucket(&input.bucket).map(|_| transaction.new_id())?;
        transaction.put(&key::upload(&input.bucket, &input.key, id), &upload)?;
        Ok(CreateMultipartUploadOutput {
            bucket: Some(input.bucket),
            key: Some(input.key),
            upload_id: Some(format!("{id:016x}")),
            checksum_algorithm: algorithm.map(ChecksumAlgorithm::from_static),
            checksum_type: algorithm.map(|_| checksums::kind(is_full_object)),
            ..CreateMultipartUploadOutput::default()
        })
    };
    store.change(create).await
}

pub(super) async fn upload_part(
    store: &Arc<Store>,
    request: S3Request<UploadPartInput>,
) -> S3Result<UploadPartOutput> {
    let (checksum, input) = (checksum_in!(request.input), request.input);
    let target = PartTarget::new(input.bucket, input.key, &input.upload_id, input.part_number)?;
    let upload = target.upload(store).await?;
    let incoming = Incoming {
        body: input.body,
        headers: &request.headers,
        uri: &request.uri,
        extensions: &request.extensions,
        trailers: request.trailing_headers,
        is_form: false,
        md5: input.content_md5,
        checksum,
        algorithm: upload
            .algorithm
            .as_deref()
            .or(input.checksum_algorithm.as_ref().map(ChecksumAlgorithm::as_str)),
    };
    let part = target.commit(store, incoming.receive(store).await?).await?;
    Ok(with_checksum!(
        part.checksum(),
        UploadPartOutput { e_tag: etag(&part.etag), ..UploadPartOutput::default() }
    ))
}

/// The version that the listed parts make up, once they have been compared with those that were uploaded.
fn assemble(
    transaction: &Transaction<'_>,
    id: u64,
    upload: Upload,
    listed: &[CompletedPart],
) -> S3Result<Version> {
    if listed.is_empty() {
        return Err(s3_error!(MalformedXML, "An upload has at least one part."));
    } else if !listed.is_sorted_by(|one, next| one.part_number < next.part_number) {
        return Err(s3_error!(InvalidPartOrder, "The parts have to be in ascending order."));
    }
    let uploaded = transaction.all::<records::Part>(&key::parts(id))?.into_iter();
    let mut uploaded =
        BTreeMap::from_iter(uploaded.map(|(_, part)| (Some(part.piece.number as i32), part)));
    let (mut md5, mut pieces) = (Md5::new(), Vec::<Piece>::new());
    for one in listed {
        let is_meant = |part: &records::Part| {
            one.e_tag.as_ref().is_some_and(|etag| etag.value() == part.etag)
                && checksum_in!(one).is_none_or(|claimed| Some(claimed) == part.checksum())
        };
        let part = uploaded.remove(&one.part_number).filter(is_meant);
        let part = part.ok_or_else(|| {
            s3_error!(InvalidPart, "A part was not uploaded, or has another ETag or checksum.")
        })?;
        if pieces.last().is_some_and(|before| before.len < MIN_PART_LEN) {
            return Err(s3_error!(EntityTooSmall, "Each part but the last has at least 5 MiB."));
        }
        md5.update(&hex::decode(&part.etag).unwrap_or_default());
        pieces.push(part.piece);
    }
    Ok(Version {
        etag: format!("{}-{}", hex::encode(md5.finalize()), pieces.len()),
        checksum: upload
            .algorithm
            .and_then(|algorithm| checksums::of_parts(&algorithm, upload.is_full_object, &pieces)),
        pieces,
        attributes: upload.attributes,
        upload: id,
        ..Version::default()
    })
}

pub(super) async fn complete_multipart_upload(
    store: &Arc<Store>,
    request: S3Request<CompleteMultipartUploadInput>,
) -> S3Result<CompleteMultipartUploadOutput> {
    let (claimed, conditions, input) =
        (checksum_in!(request.input), Conditions::of_write(&request.headers)?, request.input);
    let target = UploadTarget::new(input.bucket.clone(), input.key.clone(), &input.upload_id);
    let listed = input.multipart_upload.and_then(|all| all.parts).unwrap_or_default();
    let complete = move |transaction: &mut Transaction<'_>| -> S3Result<(Stored, records::Bucket)> {
        let UploadTarget { bucket, name, id } = &target;
        let record = transaction.bucket(bucket)?;
        let Some(upload) = transaction.get(&target.row())? else {
            // A client repeats the request if the answer was lost.
            let done = transaction
                .version(bucket, name, None)?
                .filter(|done| done.version.upload == *id && *id != 0);
            return Ok((done.ok_or_else(no_such_upload)?, record));
        };
        let version = assemble(transaction, *id, upload, &listed)?;
        let is_true = |claimed: records::Checksum| {
            let without_count = |value: &str| value.split('-').next().map(str::to_owned);
            version.checksum.as_ref().is_some_and(|found| {
                found.algorithm == claimed.algorithm
                    && without_count(&found.value) == without_count(&claimed.value)
            })
        };
        if !claimed.is_none_or(is_true) {
            return Err(s3_error!(
                BadDigest,
                "The object does not have the checksum that was stated."
            ));
        } else if input.mpu_object_size.is_some_and(|size| size as u64 != version.size()) {
            return Err(s3_error!(
                InvalidRequest,
                "The object does not have the size that was stated."
            ));
        }
        conditions.check_write(transaction, bucket, name)?;
        let is_kept = |number: u32| {
            version.pieces.binary_search_by_key(&number, |piece| piece.number).is_ok()
        };
        transaction.remove_upload(&target.row(), is_kept)?;
        Ok((transaction.add_version((bucket, &record), name, version)?, record))
    };
    let (stored, bucket) = store.change(complete).await?;
    let output = CompleteMultipartUploadOutput {
        location: Some(request.uri.path().to_owned()),
        bucket: Some(input.bucket),
        key: Some(input.key),
        e_tag: etag(&stored.version.etag),
        version_id: stored.shown_id(&bucket).filter(|_| !stored.version.is_null),
        checksum_type: stored.version.checksum.as_ref().map(checksums::kind_of),
        ..CompleteMultipartUploadOutput::default()
    };
    Ok(with_checksum!(stored.version.checksum, output))
}

pub(super) async fn abort_multipart_upload(
    store: &Arc<Store>,
    request: S3Request<AbortMultipartUploadInput>,
) -> S3Result<AbortMultipartUploadOutput> {
    let target =
        UploadTarget::new(request.input.bucket, request.input.key, &request.input.upload_id);
    let abort = move |transaction: &mut Transaction<'_>| {
        target.find(transaction)?;
        Ok(transaction.remove_upload(&target.row(), |_| false)?)
    };
    store.change(abort).await.map(|()| AbortMultipartUploadOutput::default())
}

pub(super) async fn list_parts(
    store: &Arc<Store>,
    request: S3Request<ListPartsInput>,
) -> S3Result<ListPartsOutput> {
    let (input, owner) = (request.input, owner(store));
    let (target, most) = (
        UploadTarget::new(input.bucket, input.key, &input.upload_id),
        page::size(input.max_parts)?,
    );
    let marker = input.part_number_marker.unwrap_or(0).max(0);
    let list = move |view: &View| {
        let (upload, mut rows) = (
            target.find(view)?,
            view.scan(&key::parts(target.id), &key::part(target.id, marker as u32 + 1)),
        );
        let describe = |part: records::Part| {
            let shown = Part {
                part_number: Some(part.piece.number as i32),
                size: Some(part.piece.len as i64),
                e_tag: etag(&part.etag),
                last_modified: Some(timestamp(part.modified)),
                ..Part::default()
            };
            with_checksum!(part.checksum(), shown)
        };
        let parts = rows
            .by_ref()
            .take(most)
            .map(|row| row?.decode().map(describe))
            .collect::<crate::error::Result<Vec<Part>>>()?;
        Ok(ListPartsOutput {
            bucket: Some(target.bucket.clone()),
            key: Some(target.name.clone()),
            upload_id: Some(input.upload_id),
            max_parts: Some(most as i32),
            is_truncated: Some(rows.next().is_some()),
            part_number_marker: Some(marker),
            next_part_number_marker: parts.last().and_then(|part| part.part_number),
            parts: Some(parts),
            initiator: owner
                .clone()
                .map(|Owner { id, display_name }| Initiator { id, display_name }),
            owner,
            storage_class: Some(StorageClass::from_static(StorageClass::STANDARD)),
            checksum_type: upload
                .algorithm
                .as_ref()
                .map(|_| checksums::kind(upload.is_full_object)),
            checksum_algorithm: upload.algorithm.map(Into::into),
            ..ListPartsOutput::default()
        })
    };
    store.index.read(list).await
}
