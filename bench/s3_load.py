"""Load on any S3 server: presigned URLs, and `http_load.rs` to send them."""

import hmac
import subprocess
import time
from collections.abc import Sequence
from functools import reduce
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from local import Figures


class Access(NamedTuple):
    port: int
    key: str
    secret: str


class Load(NamedTuple):
    name: str
    object_bytes: int
    connections: int
    most_objects: int


class Presigner:
    """Signature version 4 for plain paths; boto3 would take minutes over this many."""

    def __init__(self, address: str, access: Access) -> None:
        self.host = f"{address}:{access.port}"
        self.time = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        self.scope = f"{self.time[:8]}/us-east-1/s3/aws4_request"
        self.signing_key = reduce(
            lambda key, part: hmac.digest(key, part.encode(), "sha256"),
            self.scope.split("/"),
            f"AWS4{access.secret}".encode(),
        )
        credential = quote(f"{access.key}/{self.scope}", "")
        self.query = f"X-Amz-Algorithm=AWS4-HMAC-SHA256&X-Amz-Credential={credential}"
        self.query += f"&X-Amz-Date={self.time}&X-Amz-Expires=3600&X-Amz-SignedHeaders=host"

    def sign(self, verb: str, path: str) -> str:
        """The target of a request whose `Host` is `self.host`, whichever server it goes to."""
        request = f"{verb}\n{path}\n{self.query}\nhost:{self.host}\n\nhost\nUNSIGNED-PAYLOAD"
        text = f"AWS4-HMAC-SHA256\n{self.time}\n{self.scope}\n{sha256(request.encode()).hexdigest()}"
        return f"{path}?{self.query}&X-Amz-Signature={hmac.digest(self.signing_key, text.encode(), 'sha256').hex()}"


def disk_bytes(folder: Path) -> int:
    # du fails if a file goes while it looks, and its sum is still good.
    return int(subprocess.run(["du", "-sB1", folder], capture_output=True, text=True, check=False).stdout.split()[0])


class Loader:
    """Compiles `http_load.rs` into `folder`. Its puts, and then its gets, each last `seconds`."""

    def __init__(self, folder: Path, seconds: int) -> None:
        self.program, self.urls, self.seconds = folder / "http_load", folder / "urls", seconds
        source = Path(__file__).with_name("http_load.rs")
        subprocess.run(["rustc", "-O", "--edition", "2021", source, "-o", self.program], check=True)

    def measure(self, load: Load, signer: Presigner, servers: Sequence[str], disks: Path) -> Figures:
        """Uses the bucket `bench`. The first of `servers` must be the signer's host, and `disks` holds their data."""
        paths = (f"/bench/{load.name}/{number}" for number in range(load.most_objects))
        self.urls.write_text("".join(f"{signer.sign('PUT', path)} {signer.sign('GET', path)}\n" for path in paths))
        before = disk_bytes(disks)
        words = [self.program, ",".join(servers), self.urls, load.object_bytes, load.connections, self.seconds]
        puts, gets, stored = map(float, subprocess.check_output([str(word) for word in words]).split())
        disk = (disk_bytes(disks) - before) / stored / load.object_bytes
        return {f"put {load.name}": puts, f"get {load.name}": gets, f"disk {load.name}": disk}
