"""Tests an S3 server with boto3: boto3_client.py CERTIFICATE.

The endpoint and the key are in AWS's usual variables. It leaves a file `done` behind.
"""

import hashlib
import io
import random
import sys
from collections.abc import Callable
from pathlib import Path

import boto3
import requests
from boto3.s3.transfer import TransferConfig
from botocore.config import Config
from botocore.exceptions import ClientError

certificate = sys.argv[1]
config = Config(signature_version="s3v4", retries={"total_max_attempts": 1})
s3 = boto3.client("s3", verify=certificate, config=config)
web = requests.Session()
web.verify, web.trust_env = certificate, False
MIB = 1 << 20
data = random.Random(1).randbytes(11 * MIB)


def refusal(call: Callable[..., object], **arguments: object) -> str:
    try:
        call(Bucket="boto", **arguments)
    except ClientError as error:
        return error.response["Error"]["Code"]
    return "none"


def read(key: str, **arguments: object) -> bytes:
    return s3.get_object(Bucket="boto", Key=key, **arguments)["Body"].read()


# Over TLS, boto3 sends each body in chunks, with its checksum in a trailer.
s3.create_bucket(Bucket="boto")
for algorithm in ["CRC32", "SHA1", "SHA256"]:
    put = s3.put_object(
        Bucket="boto",
        Key="small",
        Body=data[:100_000],
        ChecksumAlgorithm=algorithm,
        ContentType="text/plain",
        Metadata={"colour": "blue"},
        Tagging="a=b",
    )
    head = s3.head_object(Bucket="boto", Key="small", ChecksumMode="ENABLED")
    assert head[f"Checksum{algorithm}"] == put[f"Checksum{algorithm}"], head
etag = put["ETag"]
assert etag == f'"{hashlib.md5(data[:100_000]).hexdigest()}"'
assert (head["Metadata"], head["ContentType"]) == ({"colour": "blue"}, "text/plain")
assert "ContentEncoding" not in head
assert read("small", Range="bytes=-10", IfMatch=etag) == data[99_990:100_000]
assert refusal(s3.get_object, Key="small", IfNoneMatch=etag) == "304"
assert refusal(s3.get_object, Key="small", IfMatch='"other"') == "PreconditionFailed"
assert refusal(s3.put_object, Key="small", IfMatch='"other"') == "PreconditionFailed"

s3.copy_object(
    Bucket="boto", Key="copy", CopySource="boto/small", ChecksumAlgorithm="CRC32"
)
assert read("copy", ChecksumMode="ENABLED") == data[:100_000]
tags = s3.get_object_tagging(Bucket="boto", Key="copy")["TagSet"]
assert tags == [{"Key": "a", "Value": "b"}]

parts = TransferConfig(multipart_threshold=5 * MIB, multipart_chunksize=5 * MIB)
s3.upload_fileobj(io.BytesIO(data), "boto", "large", Config=parts)
s3.copy({"Bucket": "boto", "Key": "large"}, "boto", "larger", Config=parts)
assert read("larger") == data and read("large", PartNumber=3) == data[10 * MIB :]
assert s3.head_object(Bucket="boto", Key="larger")["ETag"].endswith('-3"')
found = s3.get_object_attributes(
    Bucket="boto", Key="large", ObjectAttributes=["ObjectParts", "Checksum"]
)
assert found["ObjectParts"]["TotalPartsCount"] == 3
assert found["Checksum"]["ChecksumType"] == "COMPOSITE"
found = s3.get_object_attributes(Bucket="boto", Key="small", ObjectAttributes=["ETag"])
assert found["ETag"] == etag.strip('"')

target = {"Bucket": "boto", "Key": "presigned"}
assert web.put(s3.generate_presigned_url("put_object", target), b"sent").ok
url = s3.generate_presigned_url("get_object", target)
assert web.get(url).content == b"sent"
assert web.get(url.replace("presigned", "small")).status_code == 403
assert web.get(s3.generate_presigned_url("get_object", target, 0)).status_code == 403

# By default boto3 presigns with version 2, which does not cover a repeated parameter.
old = boto3.client("s3").generate_presigned_url("get_object", target)
assert "AWSAccessKeyId" in old and web.get(old).content == b"sent"
assert web.get(old + "&acl&acl").status_code == 400
assert web.get(old.replace("presigned", "small")).status_code == 403

limits = [["content-length-range", 1, 22 * MIB], {"acl": "public-read"}]
form = s3.generate_presigned_post(
    "boto", "form/${filename}", {"acl": "public-read"}, limits
)
for body, status in [(data * 2, 204), (data * 2 + b"!", 400)]:
    answer = web.post(form["url"], form["fields"], files={"file": ("a.txt", body)})
    assert answer.status_code == status, answer.text
assert web.get(form["url"] + "/form/a.txt").content == data * 2

pages = s3.get_paginator("list_objects_v2").paginate(Bucket="boto", MaxKeys=2)
keys = [entry["Key"] for page in pages for entry in page["Contents"]]
assert keys == ["copy", "form/a.txt", "large", "larger", "presigned", "small"]
assert refusal(s3.delete_bucket) == "BucketNotEmpty"
objects = [{"Key": key} for key in keys]
deleted = s3.delete_objects(Bucket="boto", Delete={"Objects": objects})["Deleted"]
assert deleted == objects
s3.delete_bucket(Bucket="boto")
Path("done").write_text("all checks have run")
