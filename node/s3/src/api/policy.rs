//! Bucket policies, as far as they make a bucket or a part of it readable by anyone.

use std::sync::Arc;

use s3s::{S3Request, S3Result, dto::*, s3_error};
use serde_json::{Value, json};

use super::{buckets, unsupported::not_implemented};
use crate::store::Store;

/// S3's own bound.
const MAX_LEN: usize = 20 << 10;

/// What a policy lets anyone do.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Policy {
    /// The objects that anyone may get. A pattern is a key, or the start of keys and a `*`.
    patterns: Vec<String>,
    pub(crate) allows_list: bool,
}

/// Most fields of a policy are one value or a list of them.
fn each(value: &Value) -> &[Value] {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice)
}

impl Policy {
    /// Fails for a policy that says anything else, since that would not be enforced.
    pub(crate) fn parse(bucket: &str, text: &str) -> S3Result<Self> {
        let malformed = || {
            s3_error!(
                MalformedPolicy,
                "A policy is JSON of up to 20 KiB, with statements about this bucket."
            )
        };
        let other =
            || not_implemented("A policy that does more than let anyone get objects or list them");
        let document: Value = serde_json::from_str(text)
            .ok()
            .filter(|_| text.len() <= MAX_LEN)
            .ok_or_else(malformed)?;
        let (mut policy, arn) = (Self::default(), format!("arn:aws:s3:::{bucket}"));
        for statement in each(document.get("Statement").ok_or_else(malformed)?) {
            let is_plain = statement.as_object().ok_or_else(malformed)?.keys().all(|name| {
                ["Sid", "Effect", "Principal", "Action", "Resource"].contains(&name.as_str())
            });
            let is_for_anyone = [json!("*"), json!({ "AWS": "*" }), json!({ "AWS": ["*"] })]
                .contains(&statement["Principal"]);
            if !is_plain || !is_for_anyone || statement["Effect"] != "Allow" {
                return Err(other());
            }
            for resource in each(&statement["Resource"]) {
                let rest = resource.as_str().and_then(|resource| resource.strip_prefix(&arn));
                let pattern = rest
                    .filter(|rest| rest.is_empty() || rest.starts_with('/'))
                    .ok_or_else(malformed)?
                    .strip_prefix('/');
                for action in each(&statement["Action"]) {
                    match (action.as_str().ok_or_else(malformed)?, pattern) {
                        (_, Some(pattern))
                            if pattern.trim_end_matches('*').contains(['*', '?', '$']) =>
                        {
                            return Err(other());
                        }
                        ("s3:GetObject", Some(pattern)) => policy.patterns.push(pattern.to_owned()),
                        ("s3:ListBucket", None) => policy.allows_list = true,
                        ("s3:GetObject" | "s3:ListBucket" | "s3:GetBucketLocation", _) => {}
                        _ => return Err(other()),
                    }
                }
            }
        }
        Ok(policy)
    }

    pub(crate) fn allows_get(&self, name: &str) -> bool {
        let matches = |pattern: &String| {
            pattern == name
                || (pattern.ends_with('*') && name.starts_with(pattern.trim_end_matches('*')))
        };
        self.patterns.iter().any(matches)
    }
}

pub(super) async fn get_bucket_policy(
    store: &Arc<Store>,
    request: S3Request<GetBucketPolicyInput>,
) -> S3Result<GetBucketPolicyOutput> {
    let policy = Some(buckets::load(store, request.input.bucket).await?.policy)
        .filter(|policy| !policy.is_empty());
    Ok(GetBucketPolicyOutput { policy: Some(policy.ok_or_else(|| s3_error!(NoSuchBucketPolicy))?) })
}

pub(super) async fn put_bucket_policy(
    store: &Arc<Store>,
    request: S3Request<PutBucketPolicyInput>,
) -> S3Result<PutBucketPolicyOutput> {
    let PutBucketPolicyInput { bucket, policy, .. } = request.input;
    Policy::parse(&bucket, &policy)?;
    buckets::update(store, bucket, move |bucket| bucket.policy = policy).await
}

pub(super) async fn delete_bucket_policy(
    store: &Arc<Store>,
    request: S3Request<DeleteBucketPolicyInput>,
) -> S3Result<DeleteBucketPolicyOutput> {
    buckets::update(store, request.input.bucket, |bucket| bucket.policy.clear()).await
}
