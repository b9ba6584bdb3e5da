//! What `s3s` leaves out when it reads and writes XML.

use base64::{Engine as _, engine::general_purpose::STANDARD};
use http::{HeaderMap, Method, Request};
use s3s::{
    Body, S3Result,
    crypto::{Checksum as _, Md5},
    s3_error,
};

use crate::api::{
    checksums::{self, checksum_in},
    unsupported::not_implemented,
};

/// The longest XML body. Completing 10,000 parts with their checksums takes half of this.
pub(super) const MAX_LEN: usize = 4 << 20;

/// Whether the body is a document that deletes something or sets rules.
pub(super) fn has_document(request: &Request<Body>) -> bool {
    let mut query = form_urlencoded::parse(request.uri().query().unwrap_or_default().as_bytes());
    matches!(*request.method(), Method::PUT | Method::POST)
        && query.any(|(name, _)| {
            ["acl", "cors", "delete", "lifecycle", "policy", "tagging", "versioning"]
                .contains(&&*name)
        })
}

/// Holds a document to its digests, which are all that binds it to a presigned URL.
pub(super) fn check_document(headers: &HeaderMap, document: &[u8]) -> S3Result<()> {
    // `s3s` reads CDATA as nothing, and a rule with an empty prefix would expire a whole bucket.
    if memchr::memmem::find(document, b"<![CDATA[").is_some() {
        return Err(not_implemented("CDATA"));
    }
    for (name, claimed) in headers {
        let found = match name.as_str().strip_prefix("x-amz-checksum-").map(checksums::algorithm) {
            Some(Ok(algorithm)) => {
                let mut hasher = checksums::hasher(Some(algorithm));
                hasher.update(document);
                checksum_in!(hasher.finalize()).unwrap_or_default().value
            }
            None if name == "content-md5" => STANDARD.encode(Md5::checksum(document)),
            _ => continue,
        };
        if *claimed != found {
            return Err(s3_error!(
                BadDigest,
                "The body does not have the checksum that came with it."
            ));
        }
    }
    Ok(())
}

/// Makes the answer of an operation what S3's would be.
pub(super) fn correct(operation: &str, answer: &mut Body) {
    let changes: &[(&str, &str)] = match operation {
        // Parsers read a bare carriage return as a line feed, so a key with one would be listed as another.
        name if name.starts_with("List") || name == "DeleteObjects" => &[("\r", "&#13;")],
        // Here alone an ETag has no quotes.
        "GetObjectAttributes" => &[("<ETag>\"", "<ETag>"), ("\"</ETag>", "</ETag>")],
        _ => &[],
    };
    for (from, to) in changes {
        if let Some(text) =
            answer.bytes().filter(|text| memchr::memmem::find(text, from.as_bytes()).is_some())
        {
            *answer = String::from_utf8_lossy(&text).replace(from, to).into();
        }
    }
}
