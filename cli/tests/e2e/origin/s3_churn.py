"""Has boto3 write, delete and read the objects of a lab's bucket at once. usage: s3_churn.py ENDPOINT DIRECTORY

Each answered write adds a byte to DIRECTORY/answered. When DIRECTORY/stop appears, every object is checked once more.
"""

import random
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import boto3
import botocore.config
import botocore.exceptions

ENDPOINT, DIRECTORY = sys.argv[1], Path(sys.argv[2])
BUCKET = "vol0"
WRITERS, KEYS_OF_EACH = 4, 6
PART_BYTES = 5 << 20
SIZES = [0, 1000, 1000, 300_000, 300_000, PART_BYTES + 70_001]
NUMBER_BYTES = 8
PAUSE_SECONDS = 0.02
FAULTS = (botocore.exceptions.ClientError, botocore.exceptions.BotoCoreError)

config = botocore.config.Config(retries={"max_attempts": 0}, read_timeout=120)
s3 = boto3.client("s3", endpoint_url=ENDPOINT, region_name="us-east-1", config=config)


def content(version):
    noise = random.Random(version)
    return version.to_bytes(NUMBER_BYTES, "big") + noise.randbytes(noise.choice(SIZES))


def key_of(writer, number):
    return f"{writer}/{number // 2}/{number}"


def version_of(key):
    """The version that is there, or None. It must be whole, and have its own metadata."""
    try:
        answer = s3.get_object(Bucket=BUCKET, Key=key)
    except s3.exceptions.NoSuchKey:
        return None
    data = answer["Body"].read()
    version = int.from_bytes(data[:NUMBER_BYTES], "big")
    assert data == content(version), f"{key} is not whole"
    assert answer["Metadata"] == {"version": str(version)}, f"{key} has the metadata {answer['Metadata']}"
    return version


def store(key, version):
    names = {"Bucket": BUCKET, "Key": key}
    if version is None:
        s3.delete_object(**names)
        return
    data, metadata = content(version), {"version": str(version)}
    if len(data) < PART_BYTES:
        s3.put_object(**names, Body=data, Metadata=metadata)
        return
    names["UploadId"] = s3.create_multipart_upload(**names, Metadata=metadata)["UploadId"]
    pieces = enumerate([data[:PART_BYTES], data[PART_BYTES:]], 1)
    parts = [{"PartNumber": n, "ETag": s3.upload_part(**names, PartNumber=n, Body=piece)["ETag"]} for n, piece in pieces]
    s3.complete_multipart_upload(**names, MultipartUpload={"Parts": parts})


def is_stopped():
    return (DIRECTORY / "stop").exists()


def write(writer):
    """Returns the versions that each key may have: the last that was answered, and those since."""
    chance = random.Random(writer)
    allowed: dict[str, set[int | None]] = {key_of(writer, number): {None} for number in range(KEYS_OF_EACH)}
    with open(DIRECTORY / "answered", "ab", buffering=0) as answered:
        while not is_stopped():
            key = chance.choice(list(allowed))
            version = None if chance.random() < 0.15 else chance.getrandbits(8 * NUMBER_BYTES)
            try:
                assert version_of(key) in allowed[key], f"{key} has lost an answered write"
                allowed[key].add(version)
                store(key, version)
            except FAULTS:
                time.sleep(PAUSE_SECONDS)
            else:
                allowed[key] = {version}
                answered.write(b".")
    return allowed


def read():
    chance = random.Random(WRITERS)
    while not is_stopped():
        try:
            version_of(key_of(chance.randrange(WRITERS), chance.randrange(KEYS_OF_EACH)))
        except FAULTS:
            time.sleep(PAUSE_SECONDS)


with ThreadPoolExecutor(WRITERS + 1) as pool:
    reader = pool.submit(read)
    histories = list(pool.map(write, range(WRITERS)))
    reader.result()
present = set()
for history in histories:
    for name, versions in history.items():
        found = version_of(name)
        assert found in versions, f"{name} has lost an answered write"
        if found is not None:
            present.add(name)
assert {entry["Key"] for entry in s3.list_objects_v2(Bucket=BUCKET)["Contents"]} == present
