"""S3 goes on through deploy/haproxy.cfg while each coordinator in turn is dead.

tests/s3_failover.rs runs this, on a local cluster of three coordinators. BALANCER_PORT is a free port.
"""

import os
import socket
import subprocess
import time
import tomllib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import boto3
from botocore.config import Config

CLUSTER = Path(os.environ["TAMARACK_CLUSTER"])
ADDRESS = f"127.0.0.1:{os.environ['BALANCER_PORT']}"
# By the name of the server that stands for each in the balancer's file.
COORDINATORS = {"m1": "coordinator", "m2": "coordinator2", "m3": "coordinator3"}
PATIENCE_SECONDS = 200


def tamarack(*words: str | Path) -> None:
    subprocess.run([os.environ["TAMARACK_BINARY"], *words], check=True, stdout=subprocess.DEVNULL)


def until(what: str, holds: Callable[[], bool]) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not holds():
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.1)


def local_settings() -> str:
    text = (Path(__file__).parents[2] / "deploy/haproxy.cfg").read_text()
    replacements = {"bind :7421": f"bind {ADDRESS}"}
    for number, name in enumerate(COORDINATORS.values(), start=1):
        replacements[f"10.0.0.{number}:7421"] = tomllib.loads((CLUSTER / f"config/{name}.toml").read_text())[
            "s3-listen"
        ]
    for old, new in replacements.items():
        assert text.count(old) == 1, f"deploy/haproxy.cfg no longer has {old}"
        text = text.replace(old, new)
    addresses = [line.split()[-1] for line in text.splitlines() if line.split()[:1] in (["bind"], ["server"])]
    assert all(address.startswith("127.0.0.1:") for address in addresses), addresses
    return text


def is_listening() -> bool:
    host, port = ADDRESS.split(":")
    with socket.socket() as probe:
        return probe.connect_ex((host, int(port))) == 0


@contextmanager
def balancer(folder: Path) -> Iterator[Path]:
    """Yields its log."""
    settings, log = folder / "haproxy.cfg", folder / "log"
    settings.write_text(local_settings())
    subprocess.run(["haproxy", "-c", "-f", settings], check=True)
    with log.open("w") as output, subprocess.Popen(["haproxy", "-db", "-f", settings], stdout=output) as process:
        try:
            until("the balancer listens", is_listening)
            yield log
        finally:
            process.kill()


def is_marked(log: Path, server: str, state: str) -> bool:
    changes = [line for line in log.read_text().splitlines() if f"Server tamarack/{server} is " in line]
    return bool(changes) and f"{server} is {state}" in changes[-1]


def use_every_server(s3: Any, prefix: str) -> None:
    """The balancer takes its servers in turn, and each kind of request is sent more often than there are servers."""
    objects = {f"{prefix}/{size}": os.urandom(size) for size in [0, 100, 100_000, 3_000_000]}
    for key, body in objects.items():
        s3.put_object(Bucket="test", Key=key, Body=body)
    for key, body in objects.items():
        assert s3.get_object(Bucket="test", Key=key)["Body"].read() == body
    for key in objects:
        assert s3.list_objects_v2(Bucket="test", Prefix=key)["Contents"][0]["Key"] == key
    for key in objects:
        s3.delete_object(Bucket="test", Key=key)


def test_a_client_that_never_retries_sees_no_failure_whichever_coordinator_is_dead(tmp_path: Path) -> None:
    s3 = boto3.client("s3", endpoint_url=f"http://{ADDRESS}", config=Config(retries={"total_max_attempts": 1}))
    with balancer(tmp_path) as log:
        use_every_server(s3, "before")
        for server, name in COORDINATORS.items():
            tamarack("cluster", "kill", CLUSTER, name)
            # The checks have not noticed yet, so these requests depend on being sent elsewhere.
            use_every_server(s3, f"just-after-{name}")
            until(f"{server} is taken out", partial(is_marked, log, server, "DOWN"))
            use_every_server(s3, f"without-{name}")
            tamarack("cluster", "start", CLUSTER, name)
            until(f"{server} is taken back", partial(is_marked, log, server, "UP"))
            tamarack("repair", "--wait")
