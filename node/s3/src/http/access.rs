//! Who may do what. `s3s` checks a signature, and then asks here before it calls an operation.

use std::{collections::HashSet, sync::Arc};

use async_trait::async_trait;
use http::{HeaderMap, header};
use s3s::{
    S3Error, S3Request, S3Result,
    access::{S3Access, S3AccessContext},
    auth::{S3Auth, SecretKey},
    dto::{PostObjectInput, Timestamp, TimestampFormat},
    s3_error,
};
use time::{OffsetDateTime, format_description::well_known::Rfc2822};

use super::{Operation, form};
use crate::{
    api::{Policy, owner_id, unsupported},
    index::{
        Rows as _, Stored, Versions as _, key,
        records::{AccessKey, Bucket},
    },
    store::Store,
};

/// How far the time of a signature may be from the server's. `s3s` has the same bound for version 4.
const MAX_SKEW: time::Duration = time::Duration::minutes(15);
/// The seconds that a presigned URL may last.
const MAX_TERM: u64 = 7 * 24 * 60 * 60;
/// Clients add these after signing, and they change nothing that is stored or served.
const MAY_BE_UNSIGNED: [&str; 2] = ["x-amz-content-sha256", "x-amz-user-agent"];

fn denied() -> S3Error {
    s3_error!(AccessDenied, "Access Denied")
}

/// The key that has signed a request, if any has.
#[derive(Clone, Default)]
pub(crate) struct Caller(pub(crate) Option<AccessKey>);

impl Caller {
    pub(crate) fn of<T>(request: &S3Request<T>) -> Self {
        request.extensions.get().cloned().unwrap_or_default()
    }

    pub(crate) fn may_read(&self, bucket: &str) -> bool {
        self.0.as_ref().is_some_and(|key| key.may_read(bucket))
    }

    /// Fails unless the caller may read this version, or may learn that there is none. What a bucket makes public
    /// is only the newest version of an object.
    pub(crate) fn check_object(
        &self,
        (bucket, record): (&str, &Bucket),
        name: &str,
        found: Option<&Stored>,
        is_by_id: bool,
    ) -> S3Result<()> {
        let is_public = || {
            let own = found.and_then(|found| found.version.attributes.is_public);
            let by_policy =
                Policy::parse(bucket, &record.policy).is_ok_and(|policy| policy.allows_get(name));
            own == Some(true) || (!is_by_id && (by_policy || (record.is_public && own.is_none())))
        };
        (self.may_read(bucket) || is_public()).then_some(()).ok_or_else(denied)
    }
}

pub(super) struct Guard(pub(super) Arc<Store>);

impl Guard {
    async fn key(&self, id: &str) -> S3Result<AccessKey> {
        let row = key::access_key(id);
        let found = self.0.index.read(move |view| view.get(&row)).await?;
        found.ok_or_else(|| s3_error!(InvalidAccessKeyId, "This server has no such access key."))
    }
}

#[async_trait]
impl S3Auth for Guard {
    async fn get_secret_key(&self, access_key: &str) -> S3Result<SecretKey> {
        Ok(self.key(access_key).await?.secret.into())
    }
}

#[async_trait]
impl S3Access for Guard {
    async fn check(&self, cx: &mut S3AccessContext<'_>) -> S3Result<()> {
        let operation = cx.s3_op().name().to_owned();
        if let Some(Operation(name)) = cx.extensions_mut().get() {
            let _ = name.set(operation.clone());
        }
        let query = Vec::from_iter(
            form_urlencoded::parse(cx.uri().query().unwrap_or_default().as_bytes()).into_owned(),
        );
        let caller = match cx.credentials() {
            Some(credentials) => {
                check_coverage(cx.headers(), &query)?;
                check_age(cx.headers(), &query)?;
                Caller(Some(self.key(&credentials.access_key).await?))
            }
            None => Caller(None),
        };
        let is_allowed = match (cx.s3_path().get_bucket_name(), operation.as_str()) {
            (None, _) => caller.0.is_some(),
            // These depend on the object, so they check for themselves.
            (Some(_), "GetObject" | "HeadObject") => true,
            (Some(bucket), name)
                if !["Get", "Head", "List"].iter().any(|verb| name.starts_with(verb)) =>
            {
                caller.0.as_ref().is_some_and(|key| key.may_write(bucket))
            }
            (Some(bucket), _) if caller.may_read(bucket) => true,
            (
                Some(bucket),
                "HeadBucket" | "GetBucketLocation" | "ListObjects" | "ListObjectsV2",
            ) => {
                let name = bucket.to_owned();
                let record = self.0.index.read(move |view| view.bucket(&name)).await?;
                record.is_public
                    || Policy::parse(bucket, &record.policy).is_ok_and(|policy| policy.allows_list)
            }
            (Some(_), _) => false,
        };
        let expected = ["x-amz-expected-bucket-owner", "x-amz-source-expected-bucket-owner"];
        let is_other =
            |name: &&str| cx.headers().get(*name).is_some_and(|owner| *owner != owner_id(&self.0));
        if !is_allowed || expected.iter().any(is_other) {
            return Err(denied());
        }
        unsupported::check(&operation, cx.headers(), &query)?;
        cx.extensions_mut().insert(caller);
        Ok(())
    }

    async fn post_object(&self, request: &mut S3Request<PostObjectInput>) -> S3Result<()> {
        form::apply_fields(request)
    }
}

/// Fails if the request has a part that its signature does not cover. `s3s` does not, and so whoever has a presigned
/// URL for an upload could make it copy any object, or make one public.
fn check_coverage(headers: &HeaderMap, query: &[(String, String)]) -> S3Result<()> {
    // With version 2, `s3s` acts on a subresource that is named twice, and leaves it out of the signature.
    let mut names: HashSet<&str> = HashSet::new();
    if !query.iter().all(|(name, _)| names.insert(name)) {
        return Err(s3_error!(InvalidArgument, "The query has a parameter twice."));
    }
    let authorizations = headers
        .get_all(header::AUTHORIZATION)
        .iter()
        .map(|value| value.to_str().map_err(|_| denied()));
    let authorizations = authorizations.collect::<S3Result<Vec<&str>>>()?.into_iter();
    let in_header = authorizations.flat_map(|text| {
        text.split("SignedHeaders=").skip(1).filter_map(|rest| rest.split([',', ' ']).next())
    });
    let in_query = query
        .iter()
        .filter(|(name, _)| name == "X-Amz-SignedHeaders")
        .map(|(_, list)| list.as_str());
    for list in in_header.chain(in_query) {
        let is_unsigned = |name: &&str| {
            name.starts_with("x-amz-")
                && !MAY_BE_UNSIGNED.contains(name)
                && !list.split(';').any(|signed| signed == *name)
        };
        if let Some(name) = headers.keys().map(header::HeaderName::as_str).find(is_unsigned) {
            return Err(s3_error!(AccessDenied, "The header {name} is not signed."));
        }
    }
    Ok(())
}

/// `s3s` takes a signature of version 2 at any age, and a presigned URL of version 4 for any term.
fn check_age(headers: &HeaderMap, query: &[(String, String)]) -> S3Result<()> {
    let is_too_long = |(name, value): &(String, String)| {
        name == "X-Amz-Expires" && value.parse().is_ok_and(|seconds: u64| seconds > MAX_TERM)
    };
    if query.iter().any(is_too_long) {
        return Err(s3_error!(AccessDenied, "A presigned URL lasts for at most a week."));
    }
    if headers.get(header::AUTHORIZATION).is_none_or(|value| value.as_bytes().starts_with(b"AWS4-"))
    {
        return Ok(());
    }
    let parse = |text: &str| {
        let http = Timestamp::parse(TimestampFormat::HttpDate, text).map(OffsetDateTime::from).ok();
        http.or_else(|| OffsetDateTime::parse(text, &Rfc2822).ok())
            .filter(|date| date.unix_timestamp() >= 0)
    };
    let date = headers
        .get("x-amz-date")
        .or(headers.get(header::DATE))
        .and_then(|date| parse(date.to_str().ok()?));
    match date.map(|date| (date - OffsetDateTime::now_utc()).abs()) {
        Some(skew) if skew <= MAX_SKEW => Ok(()),
        Some(_) => {
            Err(s3_error!(RequestTimeTooSkewed, "The request's time is too far from the server's."))
        }
        None => Err(s3_error!(AccessDenied, "The request has no valid date.")),
    }
}
