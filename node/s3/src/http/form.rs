//! Uploads from HTML forms. `s3s` checks a form against its policy, but lacks some of what S3 does with the fields.
//!
//! So a form is parsed here first, and written anew for `s3s`. The two then can't disagree about its fields.

use std::{collections::BTreeMap, convert::Infallible, iter};

use bytes::Bytes;
use futures::{future::ready, stream};
use http::{HeaderValue, Method, Request, header};
use s3s::{
    Body, S3Error, S3Request, S3Result,
    dto::{PostObjectInput, StreamingBlob},
    post_policy::{PostPolicy, PostPolicyCondition},
    s3_error,
};

use crate::api::tags;

/// The longest form. `s3s` holds it in memory before anyone's rights are checked.
pub(super) const MAX_LEN: usize = 64 << 20;
const MAX_FIELDS: usize = 200;
const MAX_FIELD_LEN: usize = 32 << 10;

/// The fields before the file, by their names in lower case.
#[derive(Clone, Default)]
struct Fields(BTreeMap<String, String>);

fn malformed<E>(_: E) -> S3Error {
    s3_error!(
        MalformedPOSTRequest,
        "A form has distinct fields of text, and then a field called file."
    )
}

/// The boundary between the request's fields, if it is a form.
pub(super) fn boundary(request: &Request<Body>) -> Option<String> {
    let media_type =
        request.headers().get(header::CONTENT_TYPE).filter(|_| request.method() == Method::POST)?;
    multer::parse_boundary(media_type.to_str().ok()?).ok()
}

/// A field's bytes, without copying them.
async fn chunks_of(field: &mut multer::Field<'_>, max_len: usize) -> S3Result<Vec<Bytes>> {
    let mut chunks: Vec<Bytes> = Vec::new();
    while let Some(chunk) = field.chunk().await.map_err(malformed)? {
        chunks.push(chunk);
    }
    (chunks.iter().map(Bytes::len).sum::<usize>() <= max_len)
        .then_some(chunks)
        .ok_or_else(|| malformed(()))
}

/// Makes `form` the request's body, with the name of its file in place of `${filename}` in the key.
pub(super) async fn prepare(
    request: &mut Request<Body>,
    boundary: String,
    form: Bytes,
) -> S3Result<()> {
    let mut parser =
        multer::Multipart::new(stream::once(ready(Ok::<_, Infallible>(form))), boundary);
    let mut fields = Fields::default();
    let mut file = loop {
        let mut field =
            parser.next_field().await.map_err(malformed)?.ok_or_else(|| malformed(()))?;
        let name = field.name().unwrap_or_default().to_ascii_lowercase();
        if name == "file" {
            break field;
        }
        let is_plain = header::HeaderName::try_from(&name).is_ok();
        let value = String::from_utf8(chunks_of(&mut field, MAX_FIELD_LEN).await?.concat())
            .map_err(malformed)?;
        if !is_plain || fields.0.insert(name, value).is_some() || fields.0.len() > MAX_FIELDS {
            return Err(malformed(()));
        }
    };
    let file_name =
        file.file_name().and_then(|path| path.rsplit(['/', '\\']).next()).unwrap_or_default();
    fields.0.entry("key".into()).and_modify(|key| *key = key.replacen("${filename}", file_name, 1));

    let boundary = format!("{:032x}", rand::random::<u128>());
    let start = |name: &str| {
        format!("--{boundary}\r\nContent-Disposition: form-data; name=\"{name}\"\r\n\r\n")
    };
    let head = fields
        .0
        .iter()
        .map(|(name, value)| format!("{}{value}\r\n", start(name)))
        .chain(iter::once(start("file")));
    let (head, tail) =
        (Bytes::from(String::from_iter(head)), Bytes::from(format!("\r\n--{boundary}--\r\n")));
    let frames = iter::once(head).chain(chunks_of(&mut file, MAX_LEN).await?).chain([tail]);
    *request.body_mut() =
        StreamingBlob::wrap(stream::iter(frames.map(Ok::<Bytes, Infallible>))).into();
    let media_type = HeaderValue::try_from(format!("multipart/form-data; boundary={boundary}"))
        .map_err(malformed)?;
    request.headers_mut().insert(header::CONTENT_TYPE, media_type);
    request.extensions_mut().insert(fields);
    Ok(())
}

/// Adds the fields that `s3s` looks for under other names, once that has held them to the policy.
pub(super) fn apply_fields(request: &mut S3Request<PostObjectInput>) -> S3Result<()> {
    let Fields(mut fields) = request.extensions.remove().ok_or_else(|| malformed(()))?;
    let names_bucket = |condition: &PostPolicyCondition| matches!(condition, PostPolicyCondition::Eq { field, .. } | PostPolicyCondition::StartsWith { field, .. } if field == "bucket");
    let policy = fields.get("policy").and_then(|policy| PostPolicy::from_base64(policy).ok());
    if !policy.is_some_and(|policy| policy.conditions.iter().any(names_bucket)) {
        return Err(s3_error!(AccessDenied, "A form's policy has to name its bucket."));
    }
    let input = &mut request.input;
    input.acl = fields.remove("acl").map(Into::into).or(input.acl.take());
    input.tagging =
        fields.get("tagging").map(|xml| tags::from_form(xml)).transpose()?.or(input.tagging.take());
    Ok(())
}
