"""The S3 front end, through boto3 and through requests that no SDK would send.

`tests/clients.rs` starts the cluster.
"""

import base64
import hashlib
import http.client
import json
import os
import random
import subprocess
import time
import uuid
import zlib
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import boto3
import pytest
from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.config import Config
from botocore.exceptions import ClientError

URL = os.environ["AWS_ENDPOINT_URL"]
PART = 5 << 20


def connect(url=URL, **keys):
    config = Config(signature_version="s3v4", max_pool_connections=20)
    return boto3.client("s3", endpoint_url=url, config=config, **keys)


s3 = connect()
coordinators = [s3, connect(os.environ.get("SECOND_S3_URL", URL))]


@pytest.fixture
def bucket():
    name = f"s3-{uuid.uuid4()}"
    s3.create_bucket(Bucket=name)
    return name


def data(seed, size):
    return random.Random(seed).randbytes(size)


def read(bucket, key, **more):
    return s3.get_object(Bucket=bucket, Key=key, **more)["Body"].read()


def keys(bucket):
    return [entry["Key"] for entry in s3.list_objects_v2(Bucket=bucket).get("Contents", [])]


def code(call, **arguments):
    try:
        call(**arguments)
    except ClientError as error:
        return error.response["Error"]["Code"]
    return "OK"


def crc32(body):
    return base64.b64encode(zlib.crc32(body).to_bytes(4, "big")).decode()


def send(method, url, body=b"", headers=None, cut=False):
    """Returns the response's text. With `cut`, it closes its side after half of the body."""
    parts = urlsplit(url)
    connection = http.client.HTTPConnection(urlsplit(URL).netloc)
    headers = {"Host": parts.netloc, "Content-Length": str(len(body)), **(headers or {})}
    connection.request(method, f"{parts.path}?{parts.query}", body[: len(body) // 2] if cut else body, headers)
    if cut:
        connection.sock.shutdown(1)
    try:
        return connection.getresponse().read().decode()
    except http.client.RemoteDisconnected:
        return "hung up"


def signed(url, payload="UNSIGNED-PAYLOAD", **headers):
    headers = {name.replace("_", "-"): value for name, value in headers.items()}
    request = AWSRequest("PUT", url, {"X-Amz-Content-SHA256": payload, **headers})
    SigV4Auth(boto3.Session().get_credentials(), "s3", "us-east-1").add_auth(request)
    return dict(request.headers)


def presign(operation, bucket, seconds=60, client=s3):
    return client.generate_presigned_url(operation, {"Bucket": bucket, "Key": "k"}, seconds)


@pytest.mark.parametrize("algorithm", ["CRC32", "SHA1", "SHA256"])
def test_a_checksum_is_verified_kept_and_joined(bucket, algorithm):
    field, body = f"Checksum{algorithm}", data(1, PART + 1000)
    put = s3.put_object(Bucket=bucket, Key="k", Body=body, ChecksumAlgorithm=algorithm)
    assert put["ETag"] == f'"{hashlib.md5(body).hexdigest()}"'
    assert s3.head_object(Bucket=bucket, Key="k", ChecksumMode="ENABLED")[field] == put[field]
    assert code(s3.put_object, Bucket=bucket, Key="k", Body=b"other", **{field: put[field]}) == "BadDigest"
    assert read(bucket, "k") == body

    kind = "FULL_OBJECT" if algorithm == "CRC32" else "COMPOSITE"
    place = {"Bucket": bucket, "Key": "parts"}
    place["UploadId"] = s3.create_multipart_upload(**place, ChecksumAlgorithm=algorithm, ChecksumType=kind)["UploadId"]
    parts = []
    for number, piece in [(1, body[:PART]), (7, body[PART:])]:
        part = s3.upload_part(**place, PartNumber=number, Body=piece, ChecksumAlgorithm=algorithm)
        parts.append({"PartNumber": number, "ETag": part["ETag"], field: part[field]})
    done = s3.complete_multipart_upload(**place, MultipartUpload={"Parts": parts})
    sums = b"".join(base64.b64decode(part[field]) for part in parts)
    if kind == "FULL_OBJECT":
        assert done[field] == crc32(body)
    else:
        assert done[field] == base64.b64encode(hashlib.new(algorithm, sums).digest()).decode() + "-2"
    assert read(bucket, "parts") == body
    assert read(bucket, "parts", Range=f"bytes={PART - 2}-{PART + 1}") == body[PART - 2 : PART + 2]


def test_a_wrong_signature_an_expired_url_a_wrong_digest_and_a_cut_body_store_nothing(bucket):
    url, body = f"{URL}/{bucket}/k", data(2, 7 << 20)
    forger = connect(aws_access_key_id=os.environ["AWS_ACCESS_KEY_ID"], aws_secret_access_key="wrong")
    assert code(forger.put_object, Bucket=bucket, Key="k", Body=b"x") == "SignatureDoesNotMatch"
    assert code(s3.put_object, Bucket=bucket, Key="k", Body=body, ContentMD5="A" * 22 + "==") == "BadDigest"
    assert "AccessDenied" in send("PUT", url, b"x")
    assert "XAmzContentSHA256Mismatch" in send("PUT", url, b"x", signed(url, hashlib.sha256(b"y").hexdigest()))
    assert send("PUT", url, body, signed(url), cut=True) != ""
    assert "within 7 days" in send("PUT", presign("put_object", bucket, 8 * 86400), b"x")
    assert "not signed" in send("PUT", presign("put_object", bucket), headers={"x-amz-copy-source": "test/0"})
    brief, deadline = presign("put_object", bucket, 1), time.time() + 2
    while time.time() < deadline:
        time.sleep(0.1)
    assert "expired" in send("PUT", brief, b"x")
    assert keys(bucket) == []


def test_chunked_bodies_need_their_trailer_and_their_signatures(bucket):
    url, body = f"{URL}/{bucket}/k", data(3, 20 << 20)
    length = {"x_amz_decoded_content_length": str(len(body)), "content_encoding": "aws-chunked"}
    headers = signed(url, "STREAMING-UNSIGNED-PAYLOAD-TRAILER", x_amz_trailer="x-amz-checksum-crc32", **length)
    chunks = b"%x\r\n%s\r\n0\r\n" % (len(body), body)
    assert "BadDigest" in send("PUT", url, chunks + b"x-amz-checksum-crc32:AAAAAA==\r\n\r\n", headers)
    assert "IncompleteBody" in send("PUT", url, chunks + b"\r\n", headers)
    forged = b"1;chunk-signature=%s\r\nx\r\n" % (b"0" * 64)
    assert "SignatureDoesNotMatch" in send(
        "PUT", url, forged, signed(url, "STREAMING-AWS4-HMAC-SHA256-PAYLOAD", **length)
    )
    assert keys(bucket) == []
    assert send("PUT", url, chunks + f"x-amz-checksum-crc32:{crc32(body)}\r\n\r\n".encode(), headers) == ""
    assert read(bucket, "k") == body


def test_presigned_urls_work_in_both_styles(bucket):
    config = Config(signature_version="s3v4", s3={"addressing_style": "virtual"})
    virtual = boto3.client("s3", endpoint_url=URL.replace("127.0.0.1", "localhost"), config=config)
    url = presign("put_object", bucket, client=virtual)
    assert url.startswith(f"http://{bucket}.localhost") and send("PUT", url, b"text") == ""
    for client in [s3, boto3.client("s3")]:
        assert send("GET", presign("get_object", bucket, client=client)) == "text"


def test_a_version_2_url_carries_what_was_signed_and_nothing_added(bucket):
    s3.put_object(Bucket=bucket, Key="secret", Body=b"secret")
    signed_for = {"Bucket": bucket, "Key": "k", "Metadata": {"album": "coast"}, "ContentType": "text/x"}
    url = boto3.client("s3").generate_presigned_url("put_object", signed_for)
    assert "AWSAccessKeyId" in url
    for added in [f"x-amz-copy-source={bucket}/secret", "x-amz-meta-owner=me"]:
        assert "SignatureDoesNotMatch" in send("PUT", f"{url}&{added}")
    assert "SignatureDoesNotMatch" in send("PUT", url.replace("coast", "hills"))
    assert "SignatureDoesNotMatch" in send("PUT", url, headers={"x-amz-copy-source": f"{bucket}/secret"})
    for added in ["content-disposition=attachment", "retention", "legal-hold"]:
        assert "does not sign" in send("PUT", f"{url}&{added}")
    assert keys(bucket) == ["secret"]
    for headers in [{"x-amz-meta-album": "coast", "Content-Type": "text/x"}, {}]:
        assert send("PUT", url, b"text", headers) == ""
        stored = s3.head_object(Bucket=bucket, Key="k")
        assert (stored["Metadata"], stored["ContentType"]) == ({"album": "coast"}, "text/x")

    named = {"Bucket": bucket, "Key": "k", "ResponseContentDisposition": 'inline; filename="menü 1.pdf"'}
    assert send("GET", boto3.client("s3").generate_presigned_url("get_object", named)) == "text"


def test_a_signature_covers_the_method_the_path_the_query_and_the_headers(bucket):
    url, direct = presign("put_object", bucket), f"{URL}/{bucket}/k"
    for method, changed, headers in [
        ("DELETE", url, {}),
        ("PUT", url.replace("/k?", "/other?"), {}),
        ("PUT", f"{url}&x-amz-meta-a=b", {}),
        ("PUT", url.replace("Expires=60", "Expires=61"), {}),
        ("PUT", url, {"Host": "elsewhere"}),
        ("PUT", f"{direct}?x-amz-meta-a=b", signed(direct)),
        ("PUT", direct, {**signed(direct, x_amz_meta_a="b"), "x-amz-meta-a": "c"}),
        ("PUT", direct, {**signed(direct, "0" * 64), "X-Amz-Content-SHA256": "UNSIGNED-PAYLOAD"}),
    ]:
        assert "SignatureDoesNotMatch" in send(method, changed, headers=headers)
    assert keys(bucket) == []


def test_what_is_not_supported_says_so(bucket):
    assert code(s3.put_object, Bucket=bucket, Key="k", Body=b"x", WebsiteRedirectLocation="/other") == "NotImplemented"
    assert code(s3.put_bucket_website, Bucket=bucket, WebsiteConfiguration={}) == "NotImplemented"
    assert keys(bucket) == []


def test_a_key_cannot_copy_from_a_bucket_that_it_may_not_read(bucket):
    s3.put_object(Bucket=bucket, Key="secret", Body=b"x")
    command = [os.environ["TAMARACK_BINARY"], "--json", "key", "create", "--write", "test"]
    key = json.loads(subprocess.check_output(command))
    limited = connect(aws_access_key_id=key["id"], aws_secret_access_key=key["secret"])
    assert code(limited.copy_object, Bucket="test", Key="k", CopySource=f"{bucket}/secret") == "AccessDenied"
    assert code(limited.delete_objects, Bucket=bucket, Delete={"Objects": [{"Key": "secret"}]}) == "AccessDenied"
    assert [entry["Name"] for entry in limited.list_buckets()["Buckets"]] == ["test"]


def race(call, racers):
    with ThreadPoolExecutor(racers) as pool:
        return list(pool.map(lambda index: call(coordinators[index % 2], data(index, 300_000)), range(racers)))


def test_of_twenty_racing_creates_exactly_one_wins(bucket):
    codes = race(lambda client, body: code(client.put_object, Bucket=bucket, Key="k", Body=body, IfNoneMatch="*"), 20)
    assert sorted(codes) == ["OK"] + ["PreconditionFailed"] * 19
    assert read(bucket, "k") == data(codes.index("OK"), 300_000)


def test_racing_bodies_for_one_key_or_one_part_leave_exactly_one(bucket):
    tags = race(lambda client, body: client.put_object(Bucket=bucket, Key="k", Body=body)["ETag"], 6)
    assert read(bucket, "k") == data(tags.index(s3.head_object(Bucket=bucket, Key="k")["ETag"]), 300_000)

    place = {"Bucket": bucket, "Key": "parts"}
    place["UploadId"] = s3.create_multipart_upload(**place)["UploadId"]
    tags = race(lambda client, body: client.upload_part(**place, PartNumber=1, Body=body)["ETag"], 6)
    listed = [{"Parts": [{"PartNumber": 1, "ETag": tag}]} for tag in tags]
    [part] = s3.list_parts(**place)["Parts"]
    winner = tags.index(part["ETag"])
    assert code(s3.complete_multipart_upload, **place, MultipartUpload=listed[winner - 1]) == "InvalidPart"
    s3.complete_multipart_upload(**place, MultipartUpload=listed[winner])
    assert read(bucket, "parts") == data(winner, 300_000)


def test_a_connection_is_closed_where_its_100_continue_never_came(bucket):
    def connection(body, to=bucket):
        try:
            response = s3.put_object(Bucket=to, Key="k", Body=body)
        except ClientError as error:
            response = error.response
        return response["ResponseMetadata"]["HTTPHeaders"].get("connection")

    assert connection(b"") == "close"
    assert connection(b"refused", to="no-such-bucket") == "close"
    assert connection(b"read") is None
