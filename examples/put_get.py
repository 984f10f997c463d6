"""Stores a file and reads it back, straight from the .proto files.

pip install grpcio grpcio-tools
. ./cluster/env
python3 examples/put_get.py FILE
"""

import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import grpc

CHUNK_BYTES = 1 << 20

sys.path.append(str(Path(__file__).resolve().parent.parent / "proto"))
messages, services = grpc.protos_and_services("tamarack/v1/objects.proto")


def connect() -> Any:
    address = os.environ["TAMARACK_ENDPOINT"].split(",")[0].removeprefix("https://")
    authority = os.environ["TAMARACK_CA"]  # PEM text, or the path of a file
    pem = authority.encode() if "-----BEGIN" in authority else Path(authority).read_bytes()
    key = grpc.access_token_call_credentials(os.environ["TAMARACK_ACCESS_KEY"])
    credentials = grpc.composite_channel_credentials(grpc.ssl_channel_credentials(pem), key)
    options = [("grpc.ssl_target_name_override", "coordinator.tamarack")]
    return services.ObjectsStub(grpc.secure_channel(address, credentials, options))


def upload(bucket: str, key: str, content: bytes) -> Iterator[Any]:
    yield messages.PutRequest(header=messages.PutHeader(bucket=bucket, key=key))
    for start in range(0, len(content), CHUNK_BYTES):
        yield messages.PutRequest(chunk=content[start : start + CHUNK_BYTES])
    yield messages.PutRequest(trailer=messages.PutTrailer(size=len(content)))


def main() -> None:
    objects, content = connect(), Path(sys.argv[1]).read_bytes()
    if all(bucket.name != "example" for bucket in objects.ListBuckets(messages.ListBucketsRequest()).buckets):
        objects.CreateBucket(messages.CreateBucketRequest(name="example"))
    stored = objects.Put(upload("example", "file", content))
    print(f"put {stored.size} bytes as version {stored.version}")
    parts = objects.Get(messages.GetRequest(bucket="example", key="file"))
    if b"".join(part.chunk for part in parts) != content:
        sys.exit("the bytes read back differ from the file")
    print("got the same bytes back")


if __name__ == "__main__":
    main()
