//! Uploads from HTML forms. `s3s` checks a form against its policy, but lacks some of what S3 does with the fields.

use std::convert::Infallible;

use bytes::Bytes;
use futures::{future::ready, stream};
use http::{Method, Request, header};
use s3s::{
    Body, S3Request, S3Result,
    dto::{PostObjectInput, StreamingBlob},
    post_policy::PostPolicyCondition,
    s3_error,
};

use crate::api::tags;

/// The longest form. `s3s` holds it in memory before anyone's rights are checked.
pub(super) const MAX_LEN: usize = 64 << 20;
/// `s3s` takes the whole first frame of a body for fields, and bounds those.
const FRAME_LEN: usize = 256 << 10;
const MAX_FIELDS: usize = 1000;

/// The fields that `s3s` looks for under other names.
#[derive(Clone, Default)]
struct Fields {
    acl: Option<String>,
    tagging: Option<String>,
}

/// The boundary between the request's fields, if it is a form by any reading of its headers.
pub(super) fn boundary(request: &Request<Body>) -> Option<String> {
    let mut types = request.headers().get_all(header::CONTENT_TYPE).iter();
    let only =
        types.next().filter(|_| types.next().is_none() && request.method() == Method::POST)?;
    multer::parse_boundary(only.to_str().ok()?).ok()
}

/// Makes `form` the request's body, with the name of its file in place of `${filename}` in the fields.
pub(super) async fn prepare(request: &mut Request<Body>, boundary: String, mut form: Bytes) {
    let mut parser =
        multer::Multipart::new(stream::once(ready(Ok::<_, Infallible>(form.clone()))), boundary);
    let (mut fields, mut file_name) = (Fields::default(), String::new());
    for _ in 0..MAX_FIELDS {
        let Ok(Some(field)) = parser.next_field().await else { break };
        match field.name().unwrap_or_default().to_ascii_lowercase().as_str() {
            "acl" => fields.acl = field.text().await.ok(),
            "tagging" => fields.tagging = field.text().await.ok(),
            "file" => {
                let name = field.file_name().and_then(|path| path.rsplit(['/', '\\']).next());
                file_name = name
                    .unwrap_or_default()
                    .chars()
                    .filter(|c| !c.is_control())
                    .take(1024)
                    .collect();
                break;
            }
            _ => {}
        }
    }
    let start = &form[..form.len().min(64 << 10)];
    let head = form.split_to(memchr::memmem::find(start, b" name=\"file\"").unwrap_or(0));
    let head = str::from_utf8(&head)
        .map_or(head.clone(), |head| head.replacen("${filename}", &file_name, 16).into());
    let rest = std::iter::from_fn(move || {
        (!form.is_empty()).then(|| form.split_to(form.len().min(FRAME_LEN)))
    });
    let frames = [head].into_iter().chain(rest).filter(|frame| !frame.is_empty());
    *request.body_mut() = StreamingBlob::wrap(stream::iter(frames.map(Ok::<_, Infallible>))).into();
    request.extensions_mut().insert(fields);
}

/// Adds those fields to the input. Two parsers may cut a body differently, so they are held to the policy here too.
pub(super) fn apply_fields(request: &mut S3Request<PostObjectInput>) -> S3Result<()> {
    let Fields { acl, tagging } =
        request.extensions.remove().ok_or_else(|| s3_error!(MalformedPOSTRequest))?;
    let input = &mut request.input;
    let conditions = input.policy.iter().flat_map(|policy| &policy.conditions);
    let allows = |name: &str, given: &str| {
        let verdicts = Vec::from_iter(conditions.clone().filter_map(|condition| match condition {
            PostPolicyCondition::Eq { field, value } if field == name => Some(given == value),
            PostPolicyCondition::StartsWith { field, prefix } if field == name => {
                Some(given.starts_with(prefix))
            }
            _ => None,
        }));
        !verdicts.is_empty() && !verdicts.contains(&false)
    };
    for (name, given) in
        [("bucket", Some(&input.bucket)), ("acl", acl.as_ref()), ("tagging", tagging.as_ref())]
    {
        if given.is_some_and(|given| !allows(name, given)) {
            return Err(s3_error!(AccessDenied, "The form's policy does not allow its {name}."));
        }
    }
    input.acl = acl.map(Into::into).or(input.acl.take());
    input.tagging = tagging.as_deref().map(tags::from_form).transpose()?.or(input.tagging.take());
    Ok(())
}
