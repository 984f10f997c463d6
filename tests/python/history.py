"""S3 clients that race on a few keys through three machines, and write down what they did and saw.

Every put has bytes of its own, so an ETag names the put that made it. S3 orders the requests of each key, and promises
no order between keys, so a listing counts as one read of each key.
"""

import os
import random
import time
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from hashlib import md5
from http.client import HTTPConnection, HTTPException
from threading import Event
from typing import NamedTuple
from xml.etree import ElementTree

from machines import Machine
from s3_load import Access, Presigner

BUCKET = "/races"
KEYS = ["a", "b", "c", "d"]
READS = ["get", "list"]
KINDS = [*READS, "put", "put if match", "put if none match", "delete"]
# Most are packed, and the last has a stripe of its own.
BODY_BYTES = [100, 100, 4096, 300_000]
PAUSE_SECONDS = 0.03


class Role(NamedTuple):
    kinds: list[str]
    timeout_seconds: float


# A machine that was frozen or cut off gives itself away by its answer to a request that began after the others had moved
# on. Writers are by then stuck in older requests, so some clients only read, and soon give up and ask again.
ROLES = [Role(KINDS, timeout_seconds=10)] * 3 + [Role(READS, timeout_seconds=1)] * 2


@dataclass(frozen=True)
class Call:
    """`action` is an `Action` of tests/checker, and `end_ns` is None if the outcome is unknown."""

    key: str
    action: dict[str, dict[str, str | bool | None]]
    start_ns: int
    end_ns: int | None


class Success(NamedTuple):
    machine: str
    kind: str
    start_ns: int


class Reply(NamedTuple):
    # It is None if the request went unanswered, or if the server failed.
    status: int | None
    body: bytes


class History:
    def __init__(self) -> None:
        self.calls: list[Call] = []
        self.successes: list[Success] = []

    def successes_since(self, start_ns: int, machine: Machine) -> Counter[str]:
        found = self.successes.copy()
        return Counter(it.kind for it in found if it.start_ns > start_ns and it.machine == machine.name)


def etag(body: bytes) -> str:
    return f'"{md5(body).hexdigest()}"'


class Client:
    """It sends each request once, to one machine."""

    def __init__(self, machine: Machine, access: Access, role: Role, history: History) -> None:
        self.machine, self.role, self.history = machine, role, history
        self.port, self.signer = access.port, Presigner(machine.address, access)
        self.open_writes = 0

    def send(self, verb: str, path: str, body: bytes = b"", headers: Mapping[str, str] = {}) -> Reply:
        """Raises OSError only if there is no connection, so that nothing was sent."""
        link = HTTPConnection(self.machine.address, self.port, timeout=self.role.timeout_seconds)
        link.connect()
        try:
            link.request(verb, self.signer.sign(verb, path), body, headers)
            reply = link.getresponse()
            return Reply(reply.status if reply.status < 500 else None, reply.read())
        except (OSError, HTTPException):
            return Reply(None, b"")
        finally:
            link.close()

    def record(self, key: str, action: str, start_ns: int, reply: Reply, **fields: str | bool | None) -> None:
        end_ns = None if reply.status is None else time.monotonic_ns()
        self.open_writes += end_ns is None
        self.history.calls.append(Call(key, {action: fields}, start_ns, end_ns))

    def get(self, key: str) -> bool:
        start_ns = time.monotonic_ns()
        reply = self.send("GET", f"{BUCKET}/{key}")
        assert reply.status in (200, None) or b"NoSuchKey" in reply.body, reply
        if reply.status is not None:
            self.record(key, "read", start_ns, reply, found=etag(reply.body) if reply.status == 200 else None)
        return reply.status == 200

    def list_keys(self) -> bool:
        start_ns = time.monotonic_ns()
        reply = self.send("GET", BUCKET)
        assert reply.status in (200, None), reply
        if reply.status is not None:
            entries = ElementTree.fromstring(reply.body).iterfind("{*}Contents")
            found = {entry.findtext("{*}Key"): entry.findtext("{*}ETag") for entry in entries}
            for key in KEYS:
                self.record(key, "read", start_ns, reply, found=found.get(key))
        return reply.status == 200

    def put(self, key: str) -> bool:
        body, start_ns = os.urandom(random.choice(BODY_BYTES)), time.monotonic_ns()
        reply = self.send("PUT", f"{BUCKET}/{key}", body)
        assert reply.status in (200, None), reply
        self.record(key, "write", start_ns, reply, new=etag(body))
        return reply.status == 200

    def delete(self, key: str) -> bool:
        start_ns = time.monotonic_ns()
        reply = self.send("DELETE", f"{BUCKET}/{key}")
        assert reply.status in (204, None), reply
        self.record(key, "write", start_ns, reply, new=None)
        return reply.status == 204

    def put_if(self, key: str, expected: str | None) -> bool:
        condition = {"If-None-Match": "*"} if expected is None else {"If-Match": expected}
        body, start_ns = os.urandom(random.choice(BODY_BYTES)), time.monotonic_ns()
        reply = self.send("PUT", f"{BUCKET}/{key}", body, condition)
        if expected is not None and b"NoSuchKey" in reply.body:
            self.record(key, "read", start_ns, reply, found=None)
            return False
        assert reply.status in (200, 412, None), reply
        stored = None if reply.status is None else reply.status == 200
        self.record(key, "swap", start_ns, reply, expected=expected, new=etag(body), stored=stored)
        return reply.status == 200

    def last_seen(self, key: str) -> str:
        """The newest ETag that any client has read, which racing puts will then all expect."""
        recent = (call for call in reversed(self.history.calls[-200:]) if call.key == key)
        found = (call.action.get("read", {}).get("found") for call in recent)
        return next((it for it in found if isinstance(it, str)), etag(b""))

    def attempt(self, kind: str, key: str) -> bool:
        match kind:
            case "get":
                return self.get(key)
            case "list":
                return self.list_keys()
            case "put":
                return self.put(key)
            case "put if match":
                return self.put_if(key, self.last_seen(key))
            case "put if none match":
                return self.put_if(key, None)
            case _:
                return self.delete(key)

    def race_until(self, stop: Event) -> None:
        while not stop.wait(random.uniform(0, 2 * PAUSE_SECONDS)):
            kind, start_ns = random.choice(self.role.kinds), time.monotonic_ns()
            open_before = self.open_writes
            try:
                if self.attempt(kind, random.choice(KEYS)):
                    self.history.successes.append(Success(self.machine.name, kind, start_ns))
            except OSError:
                stop.wait(0.1)
            # Each write that is left open can double the checker's search, so a writer does not pile them up.
            if self.open_writes > open_before:
                stop.wait(1)


@contextmanager
def racing(machines: Sequence[Machine], access: Access) -> Iterator[History]:
    """Clients run on every machine until the block ends. An answer that S3 does not allow is raised then."""
    history, stop = History(), Event()
    clients = [Client(machine, access, role, history) for machine in machines for role in ROLES]
    with ThreadPoolExecutor(len(clients)) as pool:
        running = [pool.submit(client.race_until, stop) for client in clients]
        try:
            yield history
        finally:
            stop.set()
            for client in running:
                client.result()
