//! Buckets, and their versioning, CORS rules and lifecycle rules.

use std::sync::Arc;

use s3s::{S3Request, S3Result, dto::*, s3_error};

use super::{REGION, acl, from_xml, owner, timestamp, to_xml, unsupported::not_implemented};
use crate::{
    http::Caller,
    index::{Rows as _, Transaction, Versions as _, key, now, records},
    lifecycle,
    store::Store,
};

const MAX_BUCKETS: usize = 10_000;
const MAX_CORS_RULES: usize = 100;
/// The longest XML of a bucket's rules. Each request for an object reads its bucket's row.
const MAX_RULES_LEN: usize = 256 << 10;

pub(super) async fn load(store: &Store, name: String) -> S3Result<records::Bucket> {
    store.index.read(move |view| view.bucket(&name)).await
}

pub(super) async fn update<T: Default>(
    store: &Arc<Store>,
    name: String,
    change: impl FnOnce(&mut records::Bucket) + Send + 'static,
) -> S3Result<T> {
    let update = move |transaction: &mut Transaction<'_>| {
        let mut bucket = transaction.bucket(&name)?;
        change(&mut bucket);
        Ok(transaction.put(&key::bucket(&name), &bucket)?)
    };
    store.change(update).await.map(|()| T::default())
}

fn rules_text(rules: &impl s3s::xml::Serialize) -> S3Result<String> {
    Some(to_xml(rules)?)
        .filter(|text| text.len() <= MAX_RULES_LEN)
        .ok_or_else(|| s3_error!(InvalidRequest, "The rules have over 256 KiB."))
}

pub(super) async fn create_bucket(
    store: &Arc<Store>,
    request: S3Request<CreateBucketInput>,
) -> S3Result<CreateBucketOutput> {
    let CreateBucketInput { bucket: name, acl, create_bucket_configuration: settings, .. } =
        request.input;
    let is_public = acl.map(|acl| acl::is_public(acl.as_str())).transpose()?.unwrap_or(false);
    let settings = settings.unwrap_or_default();
    if settings.bucket.is_some() || settings.location.is_some() {
        return Err(not_implemented("A directory bucket"));
    } else if settings
        .location_constraint
        .is_some_and(|region| !["", REGION].contains(&region.as_str()))
    {
        return Err(s3_error!(InvalidLocationConstraint, "The only region is {REGION}."));
    }
    let location = Some(format!("/{name}"));
    let create = move |transaction: &mut Transaction<'_>| match transaction
        .get::<records::Bucket>(&key::bucket(&name))?
    {
        // In this region S3 lets an owner create a bucket again. Clients do so before they upload, so it changes nothing.
        Some(old) if old.is_public || !is_public => Ok(()),
        Some(_) => Err(s3_error!(BucketAlreadyOwnedByYou, "The bucket exists, with another ACL.")),
        None if transaction.scan(&[key::BUCKET], &[]).count() >= MAX_BUCKETS => {
            Err(s3_error!(TooManyBuckets))
        }
        None => Ok(transaction.put(
            &key::bucket(&name),
            &records::Bucket { created: now(), is_public, ..Default::default() },
        )?),
    };
    store.change(create).await.map(|()| CreateBucketOutput { location })
}

pub(super) async fn delete_bucket(
    store: &Arc<Store>,
    request: S3Request<DeleteBucketInput>,
) -> S3Result<DeleteBucketOutput> {
    let name = request.input.bucket;
    let delete = move |transaction: &mut Transaction<'_>| {
        transaction.bucket(&name)?;
        if transaction.has_any(&key::objects(key::VERSION, &name, ""))? {
            return Err(s3_error!(BucketNotEmpty, "The bucket still has objects or versions."));
        }
        for upload in transaction.keys(&key::objects(key::UPLOAD, &name, ""), &[], usize::MAX)? {
            transaction.remove_upload(&upload, |_| false)?;
        }
        Ok(transaction.remove(&key::bucket(&name))?)
    };
    store.change(delete).await.map(|()| DeleteBucketOutput::default())
}

pub(super) async fn list_buckets(
    store: &Arc<Store>,
    request: S3Request<ListBucketsInput>,
) -> S3Result<ListBucketsOutput> {
    let (caller, input) = (Caller::of(&request), request.input);
    let most =
        input.max_buckets.map_or(Ok(MAX_BUCKETS), usize::try_from).ok().filter(|most| *most > 0);
    let most = most.ok_or_else(|| s3_error!(InvalidArgument, "A page has at least one bucket."))?;
    let is_listed = |name: &String| {
        caller.may_read(name)
            && name.starts_with(input.prefix.as_deref().unwrap_or_default())
            && Some(name) > input.continuation_token.as_ref()
            && input.bucket_region.as_ref().is_none_or(|region| region == REGION)
    };
    let all = store.index.read(|view| view.all::<records::Bucket>(&[key::BUCKET])).await?;
    let mut all = all
        .iter()
        .map(|(row, bucket)| (key::text(row, 0), bucket))
        .filter(|(name, _)| is_listed(name));
    let buckets = Vec::from_iter(all.by_ref().take(most).map(|(name, bucket)| Bucket {
        name: Some(name),
        creation_date: Some(timestamp(bucket.created)),
        bucket_region: Some(REGION.into()),
    }));
    let continuation_token = all.next().and_then(|_| buckets.last()?.name.clone());
    Ok(ListBucketsOutput {
        buckets: Some(buckets),
        continuation_token,
        owner: owner(store),
        prefix: input.prefix.clone(),
    })
}

pub(super) async fn head_bucket(
    store: &Arc<Store>,
    request: S3Request<HeadBucketInput>,
) -> S3Result<HeadBucketOutput> {
    load(store, request.input.bucket).await?;
    Ok(HeadBucketOutput { bucket_region: Some(REGION.into()), ..HeadBucketOutput::default() })
}

/// S3 names every region but this one.
pub(super) async fn get_bucket_location(
    store: &Arc<Store>,
    request: S3Request<GetBucketLocationInput>,
) -> S3Result<GetBucketLocationOutput> {
    load(store, request.input.bucket).await.map(|_| GetBucketLocationOutput::default())
}

pub(super) async fn get_bucket_versioning(
    store: &Arc<Store>,
    request: S3Request<GetBucketVersioningInput>,
) -> S3Result<GetBucketVersioningOutput> {
    let name = |is_on: bool| {
        if is_on { BucketVersioningStatus::ENABLED } else { BucketVersioningStatus::SUSPENDED }
    };
    let status = load(store, request.input.bucket)
        .await?
        .is_versioned
        .map(name)
        .map(BucketVersioningStatus::from_static);
    Ok(GetBucketVersioningOutput { status, mfa_delete: None })
}

pub(super) async fn put_bucket_versioning(
    store: &Arc<Store>,
    request: S3Request<PutBucketVersioningInput>,
) -> S3Result<PutBucketVersioningOutput> {
    let VersioningConfiguration { mfa_delete, status } = request.input.versioning_configuration;
    let is_on = match status.as_ref().map(BucketVersioningStatus::as_str) {
        _ if mfa_delete.is_some_and(|mfa| mfa.as_str() != MFADelete::DISABLED) => {
            return Err(not_implemented("MFA"));
        }
        Some(BucketVersioningStatus::ENABLED) => true,
        Some(BucketVersioningStatus::SUSPENDED) => false,
        _ => return Err(s3_error!(MalformedXML, "Versioning is Enabled or Suspended.")),
    };
    update(store, request.input.bucket, move |bucket| bucket.is_versioned = Some(is_on)).await
}

pub(super) async fn get_bucket_cors(
    store: &Arc<Store>,
    request: S3Request<GetBucketCorsInput>,
) -> S3Result<GetBucketCorsOutput> {
    let rules = from_xml::<CORSConfiguration>(&load(store, request.input.bucket).await?.cors);
    Ok(GetBucketCorsOutput {
        cors_rules: Some(rules.ok_or_else(|| s3_error!(NoSuchCORSConfiguration))?.cors_rules),
    })
}

pub(super) async fn put_bucket_cors(
    store: &Arc<Store>,
    request: S3Request<PutBucketCorsInput>,
) -> S3Result<PutBucketCorsOutput> {
    let rules = &request.input.cors_configuration.cors_rules;
    let is_valid = |rule: &CORSRule| {
        rule.allowed_methods
            .iter()
            .all(|method| ["GET", "PUT", "POST", "DELETE", "HEAD"].contains(&method.as_str()))
            && rule
                .allowed_origins
                .iter()
                .chain(rule.allowed_headers.iter().flatten())
                .all(|pattern| pattern.matches('*').count() <= 1)
    };
    if !(1..=MAX_CORS_RULES).contains(&rules.len()) || !rules.iter().all(is_valid) {
        return Err(s3_error!(
            InvalidRequest,
            "Give 1 to {MAX_CORS_RULES} rules, with S3's methods and at most one * in a pattern."
        ));
    }
    let text = rules_text(&request.input.cors_configuration)?;
    update(store, request.input.bucket, move |bucket| bucket.cors = text).await
}

pub(super) async fn delete_bucket_cors(
    store: &Arc<Store>,
    request: S3Request<DeleteBucketCorsInput>,
) -> S3Result<DeleteBucketCorsOutput> {
    update(store, request.input.bucket, |bucket| bucket.cors.clear()).await
}

pub(super) async fn get_bucket_lifecycle_configuration(
    store: &Arc<Store>,
    request: S3Request<GetBucketLifecycleConfigurationInput>,
) -> S3Result<GetBucketLifecycleConfigurationOutput> {
    let all = from_xml::<BucketLifecycleConfiguration>(
        &load(store, request.input.bucket).await?.lifecycle,
    );
    let rules = Some(all.ok_or_else(|| s3_error!(NoSuchLifecycleConfiguration))?.rules);
    Ok(GetBucketLifecycleConfigurationOutput {
        rules,
        ..GetBucketLifecycleConfigurationOutput::default()
    })
}

pub(super) async fn put_bucket_lifecycle_configuration(
    store: &Arc<Store>,
    request: S3Request<PutBucketLifecycleConfigurationInput>,
) -> S3Result<PutBucketLifecycleConfigurationOutput> {
    let mut all = request.input.lifecycle_configuration.unwrap_or_default();
    lifecycle::rules::check(&mut all.rules)?;
    let text = rules_text(&all)?;
    let output = update(store, request.input.bucket, move |bucket| bucket.lifecycle = text).await;
    store.lifecycle_changed.notify_one();
    output
}

pub(super) async fn delete_bucket_lifecycle(
    store: &Arc<Store>,
    request: S3Request<DeleteBucketLifecycleInput>,
) -> S3Result<DeleteBucketLifecycleOutput> {
    update(store, request.input.bucket, |bucket| bucket.lifecycle.clear()).await
}
