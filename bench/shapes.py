"""What small clusters of `tamarack serve` cost and survive, on machines made of namespaces. It prints JSON.

    python3 bench/shapes.py [start] [SHAPE...]

The shapes are 1x4, 3x1, 3x4, 3x4-cheaper and minio, which is MinIO on 3x4 with its defaults. All run by default. It
needs root, and for the last, `minio` on PATH.

Each shape stores 64 objects of 12 MiB, and has one disk erased. What the machines then receive until that disk is
rebuilt is counted by the kernel, and given in shards: as a multiple of what the disk held. Then the shape loses all
that it should survive, with no repair, and every object is read back.

`start` is the time from running `serve` on an empty directory until a put over S3 has succeeded.
"""

import json
import os
import random
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from statistics import median
from typing import NamedTuple

from local import BINARY, MIB, Figures
from machines import DISKS, S3_PORT, Machine, become_switch, three_machines
from s3_load import Access, Presigner, disk_bytes
from three_machines import minio

OBJECTS = 64
OBJECT_BYTES = 12 * MIB
STARTS = 11
PATIENCE_SECONDS = 300
ACCESS = Access(S3_PORT, "bench", "a-secret-for-the-bench")
OFFLINE = "/var/lib/offline"


class Shape(NamedTuple):
    machines: int
    disks: int
    flags: str
    # What it should survive at one time: whole machines such as m3, and disks such as m1n2.
    losses: Sequence[str]


SHAPES = {
    "1x4": Shape(1, 4, "", ["m1n2"]),
    "3x1": Shape(3, 1, "--state /var/lib/tamarack", ["m3"]),
    "3x4": Shape(3, 4, "--state /var/lib/tamarack", ["m1n1", "m2n4", "m3"]),
    "3x4-cheaper": Shape(3, 4, "--state /var/lib/tamarack", ["m1n1", "m1n2", "m2n3", "m3n4"]),
}
CHEAPER = "racks=3,width=4,locality=4,data-racks=2,helpers=2"


def until(what: str, condition: Callable[[], object], pause: float = 0.25) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited in vain until {what}")
        time.sleep(pause)


def request(signer: Presigner, verb: str, path: str, body: bytes | None = None) -> bytes | None:
    """The body of the answer, if that is a success."""
    link = HTTPConnection(signer.host, timeout=60)
    try:
        link.request(verb, signer.sign(verb, path), body)
        reply = link.getresponse()
        return reply.read() if reply.status == 200 else None
    except (OSError, HTTPException):
        return None
    finally:
        link.close()


def content(number: int) -> bytes:
    return random.Random(number).randbytes(OBJECT_BYTES)


def on_disks(machines: Sequence[Machine]) -> int:
    return sum(disk_bytes(machine.folder / disk[1:]) for machine in machines for disk in DISKS)


def received(machines: Sequence[Machine]) -> int:
    return sum(int(machine.run("awk '/eth0:/ {print $2}' /proc/net/dev")) for machine in machines)


def store_and_rebuild(
    machines: Sequence[Machine], signer: Presigner, replace_disk: Callable[[], None], is_healthy: Callable[[], bool]
) -> Figures:
    """`replace_disk` erases the first disk of the last machine."""
    victim = machines[-1].folder / DISKS[0][1:]
    empty, victim_empty = on_disks(machines), disk_bytes(victim)
    for number in range(OBJECTS):
        if request(signer, "PUT", f"/bench/{number}", content(number)) is None:
            raise RuntimeError(f"put {number} has failed")
    until("it is healthy", is_healthy)
    overhead = (on_disks(machines) - empty) / (OBJECTS * OBJECT_BYTES)
    held, before = disk_bytes(victim) - victim_empty, received(machines)
    replace_disk()
    until("the disk is rebuilt", lambda: disk_bytes(victim) - victim_empty > 0.98 * held and is_healthy())
    return {"disk for each byte": overhead, "shards between machines": (received(machines) - before) / held}


class Served:
    """Machines that have joined the first, with the bucket `bench`."""

    def __init__(self, machines: Sequence[Machine], shape: Shape, profile: str) -> None:
        self.machines = machines
        self.env_file = "/var/lib/tamarack/env" if "--state" in shape.flags else f"{DISKS[-1]}/env"
        serve = f"tamarack serve {' '.join(DISKS[: shape.disks])} {shape.flags} --offline {OFFLINE} --plain-http"
        first = f"TAMARACK_ROOT_KEY={ACCESS.key}:{ACCESS.secret} {serve} --listen 0.0.0.0:7420"
        for machine in machines:
            machine.run(f"mkdir {OFFLINE}")
            token = "" if machine is machines[0] else shlex.quote(self.command("invite").strip())
            machine.serve("tamarack", f"{serve} --join {token}" if token else first)
            until(f"{machine.name} is ready", lambda: "is ready" in machine.log())  # noqa: B023
        self.command(f"mb bench --profile {profile}")
        until("it is healthy", self.is_healthy)

    def command(self, words: str) -> str:
        return self.machines[0].run(f". {self.env_file}; tamarack {words}")

    def is_healthy(self) -> bool:
        return bool(json.loads(self.command("status --json || true") or "{}").get("health") == "healthy")

    def lose(self, name: str) -> None:
        machine_name, _, disk = name.partition("n")
        machine = next(machine for machine in self.machines if machine.name == machine_name)
        if disk:
            machine.run(f"touch {OFFLINE}/{name}; sleep 3; find {DISKS[int(disk) - 1]} -mindepth 1 -delete")
        else:
            machine.die()

    def replace_disk(self) -> None:
        node = f"{self.machines[-1].name}n1"
        self.lose(node)
        self.machines[-1].run(f"rm {OFFLINE}/{node}")


def measure_tamarack(name: str) -> Figures:
    shape = SHAPES[name]
    with three_machines({"tamarack": Path(BINARY)}) as machines:
        served = Served(machines[: shape.machines], shape, CHEAPER if "cheaper" in name else "auto")
        signer = Presigner(machines[0].address, ACCESS)
        figures = store_and_rebuild(served.machines, signer, served.replace_disk, served.is_healthy)
        for loss in shape.losses:
            served.lose(loss)
        until("it serves", lambda: request(signer, "HEAD", "/bench/0") is not None)
        intact = sum(request(signer, "GET", f"/bench/{number}") == content(number) for number in range(OBJECTS))
        return figures | {f"objects intact without {' '.join(shape.losses)}": intact}


def measure_minio() -> Figures:
    program = Path(shutil.which("minio") or sys.exit(__doc__)).resolve()
    with three_machines({"minio": program}) as machines:
        signer = Presigner(machines[0].address, minio(program, machines).access)
        until("it serves", lambda: request(signer, "PUT", "/bench", b"") is not None)

        def replace_disk() -> None:
            machines[-1].run(f"find {DISKS[0]} -mindepth 1 -delete || true")

        return store_and_rebuild(machines, signer, replace_disk, lambda: True)


def seconds_to_first_put() -> float:
    signer = Presigner("127.0.0.1", ACCESS)
    env = {**os.environ, "TAMARACK_ROOT_KEY": f"{ACCESS.key}:{ACCESS.secret}"}
    with tempfile.TemporaryDirectory() as folder:
        started = time.monotonic()
        command = [BINARY, "serve", folder, "--bucket", "bench"]
        with subprocess.Popen(command, env=env, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
            try:
                until("a put works", lambda: request(signer, "PUT", "/bench/key", b"bytes") is not None, pause=0.005)
                return time.monotonic() - started
            finally:
                process.kill()


def measure(name: str) -> Figures:
    if name == "start":
        seconds = [seconds_to_first_put() for _ in range(STARTS)]
        return {"median seconds": median(seconds), "worst seconds": max(seconds)}
    return measure_minio() if name == "minio" else measure_tamarack(name)


def main() -> None:
    known = ["start", *SHAPES, "minio"]
    names = sys.argv[1:] or known
    if not set(names) <= set(known):
        sys.exit(__doc__)
    become_switch()
    for name in names:
        print(json.dumps({name: {row: round(figure, 3) for row, figure in measure(name).items()}}), flush=True)


if __name__ == "__main__":
    main()
