"""Drives boto3 and pyarrow against the bucket vol0. usage: s3_clients.py STEP ENDPOINT DIRECTORY"""

import http.client
import io
import random
import sys
import time
import urllib.error
import urllib.request
from pathlib import Path

import boto3
import botocore.config
import botocore.exceptions
import pyarrow
import pyarrow.dataset
import pyarrow.fs
import pyarrow.parquet

STEP, ENDPOINT, ROOT = sys.argv[1], sys.argv[2], Path(sys.argv[3])
RAW = "raw + odd é%20"
CITIES = ["São Paulo", "a+b&c", "100%", "<x>", "東京"]
YEARS = range(2000, 2021)
PARTS = 10
ROWS = len(CITIES) * len(YEARS) * PARTS


def client(**keys):
    config = botocore.config.Config(signature_version="s3v4", retries={"max_attempts": 0})
    return boto3.client("s3", endpoint_url=ENDPOINT, region_name="eu-west-1", config=config, **keys)


def read(path):
    remote = pyarrow.fs.S3FileSystem(endpoint_override=ENDPOINT, region="us-east-1")
    return pyarrow.dataset.dataset(f"vol0/{path}", filesystem=remote, partitioning="hive").to_table()


def large_values(part):
    return [random.Random(part * 100 + row).randbytes(1 << 20) for row in range(32)]


def make():
    """Prints the size of the large table's values."""
    for row in range(ROWS):
        city, year = CITIES[row % len(CITIES)], YEARS[row // len(CITIES) % len(YEARS)]
        path = ROOT / "set" / f"city={city}" / f"year={year}" / f"part #{row} (~'*').parquet"
        path.parent.mkdir(parents=True, exist_ok=True)
        pyarrow.parquet.write_table(pyarrow.table({"row": [row]}), path)
    for part in range(2):
        (ROOT / "large" / f"part={part}").mkdir(parents=True)
        table = pyarrow.table({"value": large_values(part)})
        pyarrow.parquet.write_table(table, ROOT / "large" / f"part={part}" / "data.parquet", compression="none")
    print(64 << 20)


def listing():
    s3 = client()
    assert [bucket["Name"] for bucket in s3.list_buckets()["Buckets"]] == ["vol0"]
    s3.head_bucket(Bucket="vol0")
    assert s3.get_bucket_location(Bucket="vol0")["LocationConstraint"] is None
    files = [path for path in (ROOT / "set").rglob("*") if path.is_file()]
    keys = sorted((str(path.relative_to(ROOT)) for path in files), key=str.encode)
    for version in ["list_objects", "list_objects_v2"]:
        pages = list(s3.get_paginator(version).paginate(Bucket="vol0", Prefix="set/"))
        objects = [entry for page in pages for entry in page["Contents"]]
        assert len(pages) == 2 and [entry["Key"] for entry in objects] == keys
        pages = list(s3.get_paginator(version).paginate(Bucket="vol0", Prefix="set/", Delimiter="/", MaxKeys=2))
        cities = [entry["Prefix"] for page in pages for entry in page["CommonPrefixes"]]
        assert cities == sorted((f"set/city={city}/" for city in CITIES), key=str.encode)
    head = s3.head_object(Bucket="vol0", Key=objects[0]["Key"])
    assert [head[name] for name in ["ETag", "ContentLength", "LastModified"]] == [
        objects[0][name] for name in ["ETag", "Size", "LastModified"]
    ]


def code_of(call, **arguments):
    try:
        call(**{"Bucket": "vol0", "Key": RAW, **arguments})
    except botocore.exceptions.ClientError as error:
        return error.response["Error"]["Code"]
    return None


def refusal(url):
    try:
        urllib.request.urlopen(url)
    except urllib.error.HTTPError as error:
        return error.read().decode()
    return ""


def status_of(target):
    host = ENDPOINT.removeprefix("http://")
    connection = http.client.HTTPConnection(host)
    connection.request("GET", target, headers={"Host": host})
    return connection.getresponse().status


def errors():
    s3 = client()
    assert code_of(s3.get_object, Key="set") == "NoSuchKey"
    assert code_of(s3.get_object, Bucket="none") == "NoSuchBucket"
    assert code_of(s3.get_object, Range="bytes=999999999-") == "InvalidRange"
    assert code_of(s3.get_object, IfMatch='"other"') == "PreconditionFailed"
    assert code_of(s3.put_object_acl, ACL="private") == "NotImplemented"
    key_id = boto3.Session().get_credentials().access_key
    assert code_of(client(aws_access_key_id=key_id, aws_secret_access_key="a").get_object) == "SignatureDoesNotMatch"
    assert code_of(client(aws_access_key_id="a", aws_secret_access_key="a").get_object) == "InvalidAccessKeyId"
    url = s3.generate_presigned_url("get_object", {"Bucket": "vol0", "Key": RAW}, ExpiresIn=1)
    assert "SignatureDoesNotMatch" in refusal(url.replace("Expires=1", "Expires=99"))
    assert "SignatureDoesNotMatch" in refusal(url.replace("raw", "war"))
    assert "AccessDenied" in refusal(url.partition("?")[0])
    wish = {"Bucket": "vol0", "Prefix": "large/"}
    target = s3.generate_presigned_url("list_objects_v2", wish).removeprefix(ENDPOINT)
    assert [status_of(target), status_of(ENDPOINT + target)] == [200, 200]
    for forged in [target.replace("prefix", "%70refix"), target + "&#&delimiter=a", "http://other" + target]:
        assert status_of(forged) == 403, forged
    time.sleep(1.1)
    assert "expired" in refusal(url)


def table():
    found = read("set")
    assert sorted(found["row"].to_pylist()) == list(range(ROWS))
    assert set(found["city"].to_pylist()) == set(CITIES)


def large_table():
    expected = [{"value": value, "part": part} for part in range(2) for value in large_values(part)]
    assert read("large").to_pylist() == expected


def download():
    s3, expected, copy = client(), (Path.home() / "expected").read_bytes(), io.BytesIO()
    s3.download_fileobj("vol0", RAW, copy)
    assert copy.getvalue() == expected
    wish = {"Bucket": "vol0", "Key": RAW, "ResponseContentDisposition": "attachment; filename=a b"}
    with urllib.request.urlopen(s3.generate_presigned_url("get_object", wish)) as response:
        assert response.headers["Content-Disposition"] == wish["ResponseContentDisposition"]
        assert response.read() == expected


STEPS = {
    "make": make,
    "list": listing,
    "errors": errors,
    "table": table,
    "large-table": large_table,
    "download": download,
}
STEPS[STEP]()
