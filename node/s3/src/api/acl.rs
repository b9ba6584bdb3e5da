//! Access control lists, of which there are two: private, and readable by anyone.

use std::sync::Arc;

use s3s::{S3Request, S3Result, dto::*, s3_error};

use super::{
    buckets, get::target, owner, owner_id, tags::update_object, unsupported::not_implemented,
};
use crate::store::Store;

const ALL_USERS: &str = "http://acs.amazonaws.com/groups/global/AllUsers";

/// Whether a canned ACL lets anyone read. Buckets and objects have one owner, so several mean the same as `private`.
pub(super) fn is_public(canned: &str) -> S3Result<bool> {
    match canned {
        "private" | "bucket-owner-read" | "bucket-owner-full-control" => Ok(false),
        "public-read" => Ok(true),
        "public-read-write" | "authenticated-read" | "aws-exec-read" | "log-delivery-write" => {
            Err(not_implemented("That ACL"))
        }
        _ => Err(s3_error!(InvalidArgument, "That is no canned ACL.")),
    }
}

fn is_made_public(
    store: &Store,
    canned: Option<&str>,
    list: Option<AccessControlPolicy>,
) -> S3Result<bool> {
    let is_for_anyone = |Grant { grantee, permission }: Grant| match (
        grantee.map(|grantee| (grantee.id, grantee.uri)),
        permission.as_ref().map(Permission::as_str),
    ) {
        (Some((Some(id), _)), Some(Permission::FULL_CONTROL)) if id == owner_id(store) => Ok(false),
        (Some((None, Some(group))), Some(Permission::READ)) if group == ALL_USERS => Ok(true),
        _ => Err(not_implemented(
            "A grant other than full control for the owner or reading for anyone",
        )),
    };
    match (canned, list) {
        (Some(canned), None) => is_public(canned),
        (None, Some(list)) => list
            .grants
            .into_iter()
            .flatten()
            .try_fold(false, |any, grant| Ok(is_for_anyone(grant)? || any)),
        _ => Err(s3_error!(InvalidRequest, "Give either a canned ACL or a list of grants.")),
    }
}

fn grants(store: &Store, is_public: bool) -> Option<Vec<Grant>> {
    let grant =
        |kind: &'static str, owner: Owner, uri: Option<String>, permission: &'static str| Grant {
            grantee: Some(Grantee {
                type_: Type::from_static(kind),
                id: owner.id,
                display_name: owner.display_name,
                email_address: None,
                uri,
            }),
            permission: Some(Permission::from_static(permission)),
        };
    let anyone = is_public
        .then(|| grant(Type::GROUP, Owner::default(), Some(ALL_USERS.into()), Permission::READ));
    Some(
        anyone
            .into_iter()
            .chain([grant(Type::CANONICAL_USER, owner(store)?, None, Permission::FULL_CONTROL)])
            .collect(),
    )
}

pub(super) async fn get_bucket_acl(
    store: &Arc<Store>,
    request: S3Request<GetBucketAclInput>,
) -> S3Result<GetBucketAclOutput> {
    let bucket = buckets::load(store, request.input.bucket).await?;
    Ok(GetBucketAclOutput { grants: grants(store, bucket.is_public), owner: owner(store) })
}

pub(super) async fn put_bucket_acl(
    store: &Arc<Store>,
    request: S3Request<PutBucketAclInput>,
) -> S3Result<PutBucketAclOutput> {
    let input = request.input;
    let is_public = is_made_public(
        store,
        input.acl.as_ref().map(BucketCannedACL::as_str),
        input.access_control_policy,
    )?;
    buckets::update(store, input.bucket, move |bucket| bucket.is_public = is_public).await
}

pub(super) async fn get_object_acl(
    store: &Arc<Store>,
    request: S3Request<GetObjectAclInput>,
) -> S3Result<GetObjectAclOutput> {
    let (bucket, stored) = target!(request)?.load(store).await?;
    let grants = grants(store, stored.version.attributes.is_public.unwrap_or(bucket.is_public));
    Ok(GetObjectAclOutput { grants, owner: owner(store), request_charged: None })
}

pub(super) async fn put_object_acl(
    store: &Arc<Store>,
    request: S3Request<PutObjectAclInput>,
) -> S3Result<PutObjectAclOutput> {
    let (target, input) = (target!(request)?, request.input);
    let is_public = is_made_public(
        store,
        input.acl.as_ref().map(ObjectCannedACL::as_str),
        input.access_control_policy,
    )?;
    update_object(store, target, move |attributes| attributes.is_public = Some(is_public)).await?;
    Ok(PutObjectAclOutput::default())
}
