"""Has boto3 write to the buckets of a server with no lab. usage: s3_writers.py STEP ENDPOINT DIRECTORY

The directory is that of the bucket `pub`. Its keys are `writer`, `partial`, which may write under `in/`, and `reader`.
"""

import base64
import hashlib
import http.client
import io
import os
import random
import sys
import urllib.parse
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import boto3
import botocore.config
import botocore.exceptions

STEP, ENDPOINT, ROOT = sys.argv[1], sys.argv[2], Path(sys.argv[3])
MIB = 1 << 20
PUB = {"Bucket": "pub"}


def client(key_id="writer"):
    config = botocore.config.Config(signature_version="s3v4", retries={"max_attempts": 0})
    keys = {"aws_access_key_id": key_id, "aws_secret_access_key": os.environ["SECRET"]}
    return boto3.client("s3", endpoint_url=ENDPOINT, region_name="us-east-1", config=config, **keys)


def code_of(call, **arguments):
    try:
        call(**{**PUB, **arguments})
    except botocore.exceptions.ClientError as error:
        return error.response["Error"]["Code"]
    return None


def keys_in(s3, **arguments):
    page = s3.list_objects_v2(**PUB, **arguments)
    return [entry["Key"] for entry in page.get("Contents", [])] + [entry["Prefix"] for entry in page.get("CommonPrefixes", [])]


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def md5_tag(data):
    return f'"{hashlib.md5(data).hexdigest()}"'


def begin_put(url, length, fields=()):
    """Sends the head of a PUT, and returns its connection."""
    parts = urllib.parse.urlsplit(url)
    connection = http.client.HTTPConnection(parts.netloc, timeout=30)
    connection.putrequest("PUT", f"{parts.path}?{parts.query}")
    for name, value in [("Content-Length", str(length)), *fields]:
        connection.putheader(name, value)
    connection.endheaders()
    return connection


class Upload:
    def __init__(self, s3, key, **arguments):
        self.s3, self.tags = s3, {}
        self.names = {**PUB, "Key": key, "UploadId": s3.create_multipart_upload(**PUB, Key=key, **arguments)["UploadId"]}

    def part(self, number, data):
        self.tags[number] = self.s3.upload_part(**self.names, PartNumber=number, Body=data)["ETag"]

    def complete(self, numbers, **arguments):
        parts = [{"PartNumber": number, "ETag": self.tags[number]} for number in numbers]
        return self.s3.complete_multipart_upload(**{**arguments, **self.names}, MultipartUpload={"Parts": parts})


def objects():
    s3, data, key = client(), noise(MIB + 1), "a b/é+%/file"
    stored = s3.put_object(**PUB, Key=key, Body=data, Metadata={"sky": "red"}, ContentType="a/b", Tagging="x=1&y=%26")
    assert (ROOT / key).read_bytes() == data and stored["ETag"] == md5_tag(data)
    s3.copy_object(**PUB, Key="copy", CopySource={**PUB, "Key": key})
    for name in [key, "copy"]:
        found = s3.get_object(**PUB, Key=name, ChecksumMode="ENABLED", IfMatch=md5_tag(data).strip('"'))
        assert (found["Body"].read(), found["Metadata"], found["ContentType"]) == (data, {"sky": "red"}, "a/b")
        assert base64.b64decode(found["ChecksumCRC32"]) == zlib.crc32(data).to_bytes(4)
        assert s3.get_object_tagging(**PUB, Key=name)["TagSet"] == [{"Key": "x", "Value": "1"}, {"Key": "y", "Value": "&"}]
    s3.delete_object_tagging(**PUB, Key="copy")
    assert s3.head_object(**PUB, Key="copy")["ETag"] == md5_tag(data)

    assert code_of(s3.put_object, Key="copy", Body=b"new", ContentMD5=base64.b64encode(bytes(16)).decode()) == "BadDigest"
    assert code_of(s3.put_object, Key="copy", Body=b"new", ChecksumCRC32="AAAAAA==") == "BadDigest"
    assert code_of(s3.put_object, Key="copy", IfNoneMatch="*") == "PreconditionFailed"
    assert code_of(s3.put_object, Key="copy", IfMatch='"other"') == "PreconditionFailed"
    assert code_of(s3.put_object, Key="copy", ServerSideEncryption="AES256") == "NotImplemented"
    assert code_of(s3.put_object, Key="copy", ACL="public-read") == "AccessControlListNotSupported"
    assert code_of(s3.put_object_acl, Key="copy", ACL="private") == "NotImplemented"
    assert code_of(s3.put_object, Key="copy/below") == code_of(s3.put_object, Key="a b") == "KeyConflict"
    url = s3.generate_presigned_url("put_object", {**PUB, "Key": "copy"})
    cut = begin_put(url, 10)
    cut.send(b"short")
    cut.sock.shutdown(1)
    assert b"IncompleteBody" in cut.getresponse().read()
    assert b"EntityTooLarge" in begin_put(url, 6 << 30).getresponse().read()
    assert begin_put(url, 0, [("x-amz-copy-source", "pub/ten.txt")]).getresponse().status == 403
    assert (ROOT / "copy").read_bytes() == data
    assert begin_put(url, 0).getresponse().status == 200 and (ROOT / "copy").read_bytes() == b""
    try:
        s3.get_object(**PUB, Key="copy", Range="bytes=0-9")
        raise AssertionError("an empty object has no range")
    except botocore.exceptions.ClientError as error:
        assert error.response["Error"]["ActualObjectSize"] == "0"

    (ROOT / "foreign").mkdir()
    s3.put_object(**PUB, Key="marked/")
    s3.put_object(**PUB, Key="marked/file")
    assert keys_in(s3) == [key, "copy", "foreign/", "marked/", "marked/file", "ten.txt"]
    gone = [key, "copy", "marked/", "marked/file", "foreign/", "never"]
    deleted = s3.delete_objects(**PUB, Delete={"Objects": [{"Key": name} for name in gone]})
    assert [entry["Key"] for entry in deleted["Deleted"]] == gone
    assert sorted(os.listdir(ROOT)) == [".spiral-uploads", "ten.txt"] and keys_in(s3, Delimiter="/") == ["ten.txt"]


def foreign_changes():
    """A rewrite that keeps the size and sets the time back must not keep the sums, however soon it comes."""
    s3, path = client(), ROOT / "file"
    for _ in range(30):
        s3.put_object(**PUB, Key="file", Body=b"old")
        before = path.stat()
        path.write_bytes(b"new")
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
        found = s3.get_object(**PUB, Key="file", ChecksumMode="ENABLED")
        assert found["ETag"].endswith('-1"') and "ChecksumCRC32" not in found and found["Body"].read() == b"new"
        assert s3.list_objects_v2(**PUB, Prefix="file")["Contents"][0]["ETag"] == found["ETag"]


def rights():
    reader, partial = client("reader"), client("partial")
    assert code_of(reader.put_object, Key="in/a") == code_of(reader.delete_object, Key="ten.txt") == "AccessDenied"
    assert code_of(partial.put_object, Key="in/a") is None
    for call in [partial.put_object, partial.delete_object, partial.create_multipart_upload, partial.delete_object_tagging]:
        assert code_of(call, Key="ten.txt") == "AccessDenied"
    for key in ["in/../ten.txt", "in//a", "in/./a"]:
        assert code_of(partial.put_object, Key=key) == "InvalidArgument"
    assert code_of(partial.put_object, Key="in/.spiral-uploads/a") == "AccessDenied"
    result = partial.delete_objects(**PUB, Delete={"Objects": [{"Key": "ten.txt"}, {"Key": "in/a"}]})
    assert ([entry["Code"] for entry in result["Errors"]], result["Deleted"]) == (["AccessDenied"], [{"Key": "in/a"}])
    other = Upload(client(), "out")
    assert code_of(partial.upload_part, **{**other.names, "Key": "in/a"}, PartNumber=1) == "NoSuchUpload"
    assert "Uploads" not in partial.list_multipart_uploads(**PUB)
    assert code_of(client().delete_bucket) == code_of(reader.create_bucket, Bucket="new") == "AccessDenied"
    assert (ROOT / "ten.txt").read_text() == "0123456789"


def buckets():
    s3, other, new = client(), client("partial"), {"Bucket": "new"}
    s3.create_bucket(**new)
    s3.put_object(**new, Key="a/b", Body=b"own")
    assert (ROOT.parent / "made/new/a/b").read_bytes() == b"own"
    assert [code_of(s3.create_bucket, **new), code_of(other.create_bucket, **new)] == [None, "BucketAlreadyExists"]
    assert code_of(other.get_object, **new, Key="a/b") == code_of(other.delete_bucket, **new) == "AccessDenied"
    assert code_of(other.copy_object, Key="in/a", CopySource="new/a/b") == "AccessDenied"
    assert [[bucket["Name"] for bucket in each.list_buckets()["Buckets"]] for each in [s3, other]] == [["new", "pub"], ["pub"]]
    assert code_of(s3.delete_bucket, **new) == "BucketNotEmpty"
    assert code_of(s3.create_bucket, Bucket="a..b") == "InvalidBucketName"
    (ROOT.parent / "made/linked").symlink_to("new")
    assert code_of(s3.get_object, Bucket="linked", Key="a/b") == "NoSuchBucket"
    s3.delete_object(**new, Key="a/b")
    s3.delete_bucket(**new)
    assert not (ROOT.parent / "made/new").exists()


def parts():
    s3, slot = client(), 5 * MIB
    first, second, last, longer = noise(slot, 1), noise(slot, 2), noise(7, 3), noise(slot + 1, 4)
    plans = [
        ([(3, last), (1, first), (2, second)], [1, 2, 3]),
        ([(1, first), (2, longer), (2, second), (3, last)], [1, 2, 3]),
        ([(1, first), (1, second), (2, last)], [1, 2]),
        ([(1, first), (2, longer), (3, second), (4, last)], [1, 2, 3, 4]),
        ([(1, first), (2, second), (7, last)], [2, 7]),
        ([(1, first), (2, second)], [1]),
        ([(1, b"")], [1]),
    ]
    for sent, chosen in plans:
        upload = Upload(s3, "file", ChecksumAlgorithm="CRC32", ChecksumType="FULL_OBJECT")
        for number, data in sent:
            upload.part(number, data)
        assert [part["PartNumber"] for part in s3.list_parts(**upload.names)["Parts"]] == sorted(dict(sent))
        assert code_of(upload.complete, numbers=chosen, IfMatch='"other"') in ["PreconditionFailed", "NoSuchKey"]
        tag, whole = upload.complete(chosen)["ETag"], b"".join(dict(sent)[number] for number in chosen)
        assert upload.complete(chosen)["ETag"] == tag and tag.endswith(f'-{len(chosen)}"')
        found = s3.get_object(**PUB, Key="file", ChecksumMode="ENABLED")
        assert found["Body"].read() == whole and base64.b64decode(found["ChecksumCRC32"]) == zlib.crc32(whole).to_bytes(4)
        assert s3.get_object(**PUB, Key="file", PartNumber=len(chosen))["Body"].read() == dict(sent)[chosen[-1]]

    # An attempt that has stalled in its slot goes on after the upload has been completed with a second one.
    upload = Upload(s3, "file")
    upload.part(1, first)
    stalled = begin_put(s3.generate_presigned_url("upload_part", {**upload.names, "PartNumber": 2}), slot, [("Expect", "100-continue")])
    assert stalled.sock.recv(100).startswith(b"HTTP/1.1 100")
    upload.part(2, second)
    data_inode = (ROOT / ".spiral-uploads" / upload.names["UploadId"] / "data").stat().st_ino
    upload.complete([1, 2])
    stalled.send(bytes(slot))
    assert stalled.getresponse().status == 404
    assert (ROOT / "file").read_bytes() == first + second and (ROOT / "file").stat().st_ino == data_inode

    s3.upload_fileobj(io.BytesIO(noise(20 * MIB)), "pub", "large")
    s3.copy({**PUB, "Key": "large"}, "pub", "copy")
    assert (ROOT / "copy").read_bytes() == noise(20 * MIB)
    kept = [Upload(s3, "kept") for _ in range(2)]
    assert code_of(s3.create_multipart_upload, Key="third") == "SlowDown"
    for upload in kept:
        s3.abort_multipart_upload(**upload.names)
    assert os.listdir(ROOT / ".spiral-uploads") == []


def races():
    """Of writers that race for one key on the same condition, just one wins."""
    s3 = client()
    with ThreadPoolExecutor(8) as pool:
        for round in range(10):
            key = f"log/{round}"
            for turn in range(2):
                condition = {"IfMatch": s3.head_object(**PUB, Key=key)["ETag"]} if turn else {"IfNoneMatch": "*"}
                bodies = [f"{turn} {writer}".encode() for writer in range(8)]
                codes = [job.result() for job in [pool.submit(code_of, s3.put_object, Key=key, Body=body, **condition) for body in bodies]]
                assert codes.count(None) == 1 and codes.count("PreconditionFailed") == 7
                assert (ROOT / key).read_bytes() == bodies[codes.index(None)]


STEPS = {step.__name__: step for step in [objects, foreign_changes, rights, buckets, parts, races]}
STEPS[STEP]()
