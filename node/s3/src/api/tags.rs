//! The tags of buckets and of objects.

use std::sync::Arc;

use s3s::{S3Request, S3Result, dto::*, s3_error};

use super::{
    buckets, from_xml,
    get::{Target, target},
};
use crate::{
    index::{
        Transaction, key,
        records::{Attributes, Map},
    },
    store::Store,
};

/// S3's bounds on the number of tags, and on the characters of a tag's key and value.
const MAX_OF_OBJECT: usize = 10;
const MAX_OF_BUCKET: usize = 50;
const MAX_LEN: (usize, usize) = (128, 256);

fn checked(tags: impl IntoIterator<Item = (String, String)>, most: usize) -> S3Result<Map> {
    let mut all = Map::new();
    for (name, value) in tags {
        let fits =
            (1..=MAX_LEN.0).contains(&name.chars().count()) && value.chars().count() <= MAX_LEN.1;
        // XML has no way to write most control characters.
        let is_text = !name.contains(char::is_control) && !value.contains(char::is_control);
        if !fits || !is_text || all.insert(name, value).is_some() || all.len() > most {
            return Err(s3_error!(
                InvalidTag,
                "Give at most {most} tags, with distinct keys of up to 128 characters and values of up to 256."
            ));
        }
    }
    Ok(all)
}

fn pairs(tagging: Tagging) -> impl Iterator<Item = (String, String)> {
    tagging
        .tag_set
        .into_iter()
        .map(|tag| (tag.key.unwrap_or_default(), tag.value.unwrap_or_default()))
}

fn shown(tags: Map) -> Vec<Tag> {
    tags.into_iter().map(|(key, value)| Tag { key: Some(key), value: Some(value) }).collect()
}

/// The tags in a header, which has the form of a URL's query.
pub(super) fn parse(header: &str) -> S3Result<Map> {
    checked(form_urlencoded::parse(header.as_bytes()).into_owned(), MAX_OF_OBJECT)
}

/// Turns the tags of a form, which are XML, into such a header.
pub(crate) fn from_form(field: &str) -> S3Result<String> {
    let tagging: Tagging = from_xml(field).ok_or_else(|| s3_error!(MalformedXML))?;
    Ok(form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs(tagging)).finish())
}

/// Changes a version in place, and returns its ID.
pub(super) async fn update_object(
    store: &Arc<Store>,
    target: Target,
    change: impl FnOnce(&mut Attributes) + Send + 'static,
) -> S3Result<Option<String>> {
    let update = move |transaction: &mut Transaction<'_>| {
        let (bucket, mut stored) = target.find(transaction)?;
        change(&mut stored.version.attributes);
        transaction.put(&key::version(&target.bucket, &target.name, stored.id), &stored.version)?;
        Ok(stored.shown_id(&bucket))
    };
    store.change(update).await
}

pub(super) async fn get_object_tagging(
    store: &Arc<Store>,
    request: S3Request<GetObjectTaggingInput>,
) -> S3Result<GetObjectTaggingOutput> {
    let (bucket, stored) = target!(request)?.load(store).await?;
    Ok(GetObjectTaggingOutput {
        version_id: stored.shown_id(&bucket),
        tag_set: shown(stored.version.attributes.tags),
    })
}

pub(super) async fn put_object_tagging(
    store: &Arc<Store>,
    request: S3Request<PutObjectTaggingInput>,
) -> S3Result<PutObjectTaggingOutput> {
    let (target, tags) = (target!(request)?, checked(pairs(request.input.tagging), MAX_OF_OBJECT)?);
    Ok(PutObjectTaggingOutput {
        version_id: update_object(store, target, |attributes| attributes.tags = tags).await?,
    })
}

pub(super) async fn delete_object_tagging(
    store: &Arc<Store>,
    request: S3Request<DeleteObjectTaggingInput>,
) -> S3Result<DeleteObjectTaggingOutput> {
    Ok(DeleteObjectTaggingOutput {
        version_id: update_object(store, target!(request)?, |attributes| attributes.tags.clear())
            .await?,
    })
}

pub(super) async fn get_bucket_tagging(
    store: &Arc<Store>,
    request: S3Request<GetBucketTaggingInput>,
) -> S3Result<GetBucketTaggingOutput> {
    match buckets::load(store, request.input.bucket).await?.tags {
        tags if tags.is_empty() => Err(s3_error!(NoSuchTagSet)),
        tags => Ok(GetBucketTaggingOutput { tag_set: shown(tags) }),
    }
}

pub(super) async fn put_bucket_tagging(
    store: &Arc<Store>,
    request: S3Request<PutBucketTaggingInput>,
) -> S3Result<PutBucketTaggingOutput> {
    let tags = checked(pairs(request.input.tagging), MAX_OF_BUCKET)?;
    buckets::update(store, request.input.bucket, |bucket| bucket.tags = tags).await
}

pub(super) async fn delete_bucket_tagging(
    store: &Arc<Store>,
    request: S3Request<DeleteBucketTaggingInput>,
) -> S3Result<DeleteBucketTaggingOutput> {
    buckets::update(store, request.input.bucket, |bucket| bucket.tags.clear()).await
}
