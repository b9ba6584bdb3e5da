//! The operations of S3. `s3s` answers `NotImplemented` for each that is not listed here.

mod acl;
mod attributes;
mod body;
mod buckets;
pub(crate) mod checksums;
mod conditions;
mod copy;
mod delete;
mod get;
mod listing;
mod multipart;
mod page;
mod policy;
mod put;
pub(crate) mod tags;
pub(crate) mod unsupported;

use std::sync::Arc;

use s3s::{S3, S3Request, S3Response, S3Result, dto::*, s3_error, xml};
use time::OffsetDateTime;

pub(crate) use self::policy::Policy;
use crate::store::Store;

const REGION: &str = "us-east-1";

pub(crate) struct Api(pub(crate) Arc<Store>);

macro_rules! operations {
    ($($module:ident :: $name:ident ($input:ty) -> $output:ty;)*) => {
        #[async_trait::async_trait]
        impl S3 for Api {
            $(async fn $name(&self, request: S3Request<$input>) -> S3Result<S3Response<$output>> {
                $module::$name(&self.0, request).await.map(S3Response::new)
            })*
        }
    };
}

operations! {
    acl::get_bucket_acl(GetBucketAclInput) -> GetBucketAclOutput;
    acl::get_object_acl(GetObjectAclInput) -> GetObjectAclOutput;
    acl::put_bucket_acl(PutBucketAclInput) -> PutBucketAclOutput;
    acl::put_object_acl(PutObjectAclInput) -> PutObjectAclOutput;
    buckets::create_bucket(CreateBucketInput) -> CreateBucketOutput;
    buckets::delete_bucket(DeleteBucketInput) -> DeleteBucketOutput;
    buckets::delete_bucket_cors(DeleteBucketCorsInput) -> DeleteBucketCorsOutput;
    buckets::delete_bucket_lifecycle(DeleteBucketLifecycleInput) -> DeleteBucketLifecycleOutput;
    buckets::get_bucket_cors(GetBucketCorsInput) -> GetBucketCorsOutput;
    buckets::get_bucket_lifecycle_configuration(GetBucketLifecycleConfigurationInput) -> GetBucketLifecycleConfigurationOutput;
    buckets::get_bucket_location(GetBucketLocationInput) -> GetBucketLocationOutput;
    buckets::get_bucket_versioning(GetBucketVersioningInput) -> GetBucketVersioningOutput;
    buckets::head_bucket(HeadBucketInput) -> HeadBucketOutput;
    buckets::list_buckets(ListBucketsInput) -> ListBucketsOutput;
    buckets::put_bucket_cors(PutBucketCorsInput) -> PutBucketCorsOutput;
    buckets::put_bucket_lifecycle_configuration(PutBucketLifecycleConfigurationInput) -> PutBucketLifecycleConfigurationOutput;
    buckets::put_bucket_versioning(PutBucketVersioningInput) -> PutBucketVersioningOutput;
    copy::copy_object(CopyObjectInput) -> CopyObjectOutput;
    copy::upload_part_copy(UploadPartCopyInput) -> UploadPartCopyOutput;
    delete::delete_object(DeleteObjectInput) -> DeleteObjectOutput;
    delete::delete_objects(DeleteObjectsInput) -> DeleteObjectsOutput;
    get::get_object(GetObjectInput) -> GetObjectOutput;
    get::get_object_attributes(GetObjectAttributesInput) -> GetObjectAttributesOutput;
    get::head_object(HeadObjectInput) -> HeadObjectOutput;
    listing::list_multipart_uploads(ListMultipartUploadsInput) -> ListMultipartUploadsOutput;
    listing::list_object_versions(ListObjectVersionsInput) -> ListObjectVersionsOutput;
    listing::list_objects(ListObjectsInput) -> ListObjectsOutput;
    listing::list_objects_v2(ListObjectsV2Input) -> ListObjectsV2Output;
    multipart::abort_multipart_upload(AbortMultipartUploadInput) -> AbortMultipartUploadOutput;
    multipart::complete_multipart_upload(CompleteMultipartUploadInput) -> CompleteMultipartUploadOutput;
    multipart::create_multipart_upload(CreateMultipartUploadInput) -> CreateMultipartUploadOutput;
    multipart::list_parts(ListPartsInput) -> ListPartsOutput;
    multipart::upload_part(UploadPartInput) -> UploadPartOutput;
    policy::delete_bucket_policy(DeleteBucketPolicyInput) -> DeleteBucketPolicyOutput;
    policy::get_bucket_policy(GetBucketPolicyInput) -> GetBucketPolicyOutput;
    policy::put_bucket_policy(PutBucketPolicyInput) -> PutBucketPolicyOutput;
    put::put_object(PutObjectInput) -> PutObjectOutput;
    tags::delete_bucket_tagging(DeleteBucketTaggingInput) -> DeleteBucketTaggingOutput;
    tags::delete_object_tagging(DeleteObjectTaggingInput) -> DeleteObjectTaggingOutput;
    tags::get_bucket_tagging(GetBucketTaggingInput) -> GetBucketTaggingOutput;
    tags::get_object_tagging(GetObjectTaggingInput) -> GetObjectTaggingOutput;
    tags::put_bucket_tagging(PutBucketTaggingInput) -> PutBucketTaggingOutput;
    tags::put_object_tagging(PutObjectTaggingInput) -> PutObjectTaggingOutput;
}

/// Everything belongs to the wallet, whichever key has written it.
pub(crate) fn owner_id(store: &Store) -> String {
    store.client.account().map(|account| account.address().to_string()).unwrap_or_default()
}

fn owner(store: &Store) -> Option<Owner> {
    Some(Owner { id: Some(owner_id(store)), display_name: Some("floe".into()) })
}

/// A time of the index in whole seconds, as HTTP has it. Clients compare the times of listings with those of headers.
pub(crate) fn timestamp(millis: u64) -> Timestamp {
    OffsetDateTime::from_unix_timestamp((millis / 1000) as i64)
        .map(Timestamp::from)
        .unwrap_or_default()
}

fn etag(text: &str) -> Option<ETag> {
    Some(ETag::Strong(text.to_owned()))
}

fn to_xml(value: &impl xml::Serialize) -> S3Result<String> {
    let mut bytes: Vec<u8> = Vec::new();
    let written = value.serialize(&mut xml::Serializer::new(&mut bytes)).ok();
    written.and_then(|()| String::from_utf8(bytes).ok()).ok_or_else(|| s3_error!(MalformedXML))
}

/// A bucket's setting, unless it has none.
pub(crate) fn from_xml<T: for<'xml> xml::Deserialize<'xml>>(text: &str) -> Option<T> {
    T::deserialize(&mut xml::Deserializer::new(text.as_bytes())).ok()
}
