//! Taking a body into the log, and holding it to the digests that came with it.

use std::sync::Arc;

use base64::{Engine as _, engine::general_purpose::STANDARD};
use bytes::Bytes;
use futures::{Stream, StreamExt as _, stream};
use http::{Extensions, HeaderMap, Uri, header};
use s3s::{
    S3Result, TrailingHeaders,
    checksum::ChecksumHasher,
    crypto::{Checksum as _, Md5},
    dto::StreamingBlob,
    s3_error,
    stream::ByteStream as _,
};

use super::checksums::{self, checksum_in};
use crate::{
    error::Result,
    http::{Buffered, explain},
    index::{blocking, records::Checksum},
    store::{BLOCK_LEN, Draft, Store},
};

/// S3's bound on one request's body.
const MAX_LEN: u64 = 5 << 30;
/// The bytes that are hashed and written at a time.
const STEP: usize = 8 * BLOCK_LEN as usize;

/// A body that is synced, and has yet to be committed.
pub(super) struct Received {
    pub(super) draft: Draft,
    pub(super) etag: String,
    pub(super) checksum: Option<Checksum>,
}

struct Sink {
    draft: Draft,
    md5: Md5,
    hasher: ChecksumHasher,
}

impl Sink {
    async fn write(mut self: Box<Self>, bytes: Vec<u8>, is_last: bool) -> Result<Box<Self>> {
        let has_file = self.draft.has_file();
        let write = move || {
            self.md5.update(&bytes);
            self.hasher.update(&bytes);
            self.draft.append(&bytes)?;
            if is_last { self.draft.sync().map(|()| self) } else { Ok(self) }
        };
        if has_file { blocking(write).await } else { write() }
    }
}

/// Writes a stream of `len` bytes to the log.
pub(super) async fn receive(
    store: &Arc<Store>,
    len: u64,
    algorithm: Option<&str>,
    stream: impl Stream<Item = S3Result<Bytes>>,
) -> S3Result<Received> {
    let max = MAX_LEN.min(store.settings.max_log_size);
    if len > max {
        return Err(s3_error!(
            EntityTooLarge,
            "One request may bring {max} bytes; upload this in parts."
        ));
    }
    let mut sink = Box::new(Sink {
        draft: store.draft(len).await?,
        md5: Md5::new(),
        hasher: checksums::hasher(algorithm),
    });
    let (mut stream, mut left, mut buffer) = (Box::pin(stream), len, Vec::<u8>::new());
    let wrong_length = || s3_error!(IncompleteBody, "The body has another length than was stated.");
    // The stream is read to its end, since that is where a signature of the body fails.
    while let Some(mut bytes) = stream.next().await.transpose()? {
        left = left.checked_sub(bytes.len() as u64).ok_or_else(wrong_length)?;
        while buffer.len() + bytes.len() >= STEP {
            buffer.extend_from_slice(&bytes.split_to(STEP - buffer.len()));
            sink =
                sink.write(std::mem::replace(&mut buffer, Vec::with_capacity(STEP)), false).await?;
        }
        buffer.extend_from_slice(&bytes);
    }
    if left > 0 {
        return Err(wrong_length());
    }
    let Sink { draft, md5, hasher } = *sink.write(buffer, true).await?;
    Ok(Received {
        draft,
        etag: hex::encode(md5.finalize()),
        checksum: checksum_in!(hasher.finalize()),
    })
}

/// A request's body with all that the request says about it.
pub(super) struct Incoming<'a> {
    pub(super) body: Option<StreamingBlob>,
    pub(super) headers: &'a HeaderMap,
    pub(super) uri: &'a Uri,
    pub(super) extensions: &'a Extensions,
    pub(super) trailers: Option<TrailingHeaders>,
    pub(super) is_form: bool,
    pub(super) md5: Option<String>,
    pub(super) checksum: Option<Checksum>,
    /// The algorithm that the request or its multipart upload asks for.
    pub(super) algorithm: Option<&'a str>,
}

/// The checksum that a presigned URL states. Some SDKs put the CRC-32 of no bytes in each URL, and mean nothing by it.
fn checksum_in_query(uri: &Uri) -> Option<Checksum> {
    form_urlencoded::parse(uri.query()?.as_bytes()).find_map(|(name, value)| {
        let algorithm = checksums::algorithm(name.strip_prefix("x-amz-checksum-")?).ok()?;
        ((algorithm, &*value) != ("CRC32", "AAAAAA=="))
            .then(|| Checksum { algorithm: algorithm.into(), value: value.into_owned() })
    })
}

impl Incoming<'_> {
    fn text(&self, name: &str) -> Option<&str> {
        self.headers.get(name).and_then(|value| value.to_str().ok())
    }

    fn len(&self) -> S3Result<u64> {
        let is_chunked =
            self.text("x-amz-content-sha256").is_some_and(|hash| hash.starts_with("STREAMING-"));
        let stated = match self.text(if is_chunked {
            "x-amz-decoded-content-length"
        } else {
            "content-length"
        }) {
            _ if self.is_form => self
                .body
                .as_ref()
                .and_then(|body| body.remaining_length().exact())
                .map(|len| len as u64),
            None if !self.headers.contains_key(header::TRANSFER_ENCODING) => Some(0),
            text => text.and_then(|len| len.parse().ok()),
        };
        stated.ok_or_else(|| {
            s3_error!(MissingContentLength, "The length of the body has to be stated.")
        })
    }

    pub(super) async fn receive(mut self, store: &Arc<Store>) -> S3Result<Received> {
        let decode =
            |md5: &String| STANDARD.decode(md5).ok().filter(|md5| md5.len() == 16).map(hex::encode);
        let md5 = self
            .md5
            .as_ref()
            .map(|md5| decode(md5).ok_or_else(|| s3_error!(InvalidDigest)))
            .transpose()?;
        self.checksum = self.checksum.take().or_else(|| checksum_in_query(self.uri));
        let trailer = self.text("x-amz-trailer").map(|name| name.trim().to_ascii_lowercase());
        let in_trailer =
            trailer.as_deref().map(|name| name.strip_prefix("x-amz-checksum-").unwrap_or(name));
        let named = [
            self.checksum.as_ref().map(|checksum| checksum.algorithm.as_str()),
            in_trailer,
            self.algorithm,
        ];
        let mut named = named
            .into_iter()
            .flatten()
            .map(checksums::algorithm)
            .collect::<S3Result<Vec<&str>>>()?;
        named.dedup();
        if named.len() > 1 {
            return Err(s3_error!(
                InvalidRequest,
                "The checksum is not of the algorithm that was named."
            ));
        }
        let (len, body) = (self.len()?, stream::iter(self.body.take()).flatten());
        let buffered: Option<&Buffered> = self.extensions.get().filter(|_| !self.is_form);
        let body = body
            .map(|bytes| bytes.map_err(explain))
            .inspect(|_| buffered.into_iter().for_each(Buffered::clear));
        let received = receive(store, len, named.pop(), body).await?;

        let last = self.trailers.and_then(|trailers| trailers.take()).unwrap_or_default();
        let claimed = match trailer {
            Some(name) => Some(
                last.get(name)
                    .and_then(|value| value.to_str().ok())
                    .unwrap_or_default()
                    .trim()
                    .to_owned(),
            ),
            None => self.checksum.map(|checksum| checksum.value),
        };
        let is_true = |claimed: String| {
            received.checksum.as_ref().is_some_and(|found| found.value == claimed)
        };
        match md5.is_none_or(|md5| md5 == received.etag) && claimed.is_none_or(is_true) {
            true => Ok(received),
            false => {
                Err(s3_error!(BadDigest, "The body does not have the checksum that came with it."))
            }
        }
    }
}
