"""Tamarack and its peers, each on three machines of four disks, through S3 over plain HTTP. It prints JSON.

    RELEASE=OLD_BINARY python3 bench/three_machines.py [SYSTEM...]

The systems are tamarack, release, minio, garage and seaweedfs. The default is tamarack, and release too if RELEASE
names an earlier binary. They take turns, in the opposite order in every other round. With both of those two, it also
prints the median of each round's ratio of their speeds.

It needs root, rustc, and the peers on PATH (conda-forge: minio-server, garage, seaweedfs). Clients spread over every
machine that serves S3. Then each machine dies in turn, and a client that knows all three addresses counts the seconds
until a get and a put work again; 99 means not within 60. ROUNDS (1) and LOAD_SECONDS (6) set the length, and figures
are medians. OUTAGES=0 leaves the deaths out, and OUTAGES=tamarack keeps them for that system alone.

Tamarack is set up by `tamarack setup` with SETUP_FLAGS, and has TLS between machines. MinIO has its default 8 + 4, and
no TLS. Garage has three replicas, with syncs on. SeaweedFS has three replicas and is told to sync them. Its master and
metadata are on the first machine alone, so it promises less than the others, and its deaths are left out.
"""

import json
import os
import shutil
import socket
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from statistics import median
from threading import Thread
from typing import NamedTuple

from local import BINARY, MIB, Figures
from machines import DISKS, Machine, Site, become_switch, three_machines
from s3_load import Access, Load, Loader, Presigner

LOADS = [
    Load("4KiB", object_bytes=4096, connections=33, most_objects=150_000),
    Load("4MiB", object_bytes=4 * MIB, connections=9, most_objects=2_000),
]
PATIENCE_SECONDS = 60
NEVER = 99
ASKS_PER_SECOND = 4
# The peers have no one command that says when a machine that has returned is whole again.
PEER_REJOIN_SECONDS = 75


class Started(NamedTuple):
    access: Access
    wait_for_rejoin: Callable[[], None] = partial(time.sleep, PEER_REJOIN_SECONDS)


def tamarack(binary: Path, machines: list[Machine]) -> Started:
    site = Site(binary, machines, os.getenv("SETUP_FLAGS", "").split())
    return Started(site.access, site.wait_until_healthy)


def minio(_: Path, machines: list[Machine]) -> Started:
    env = "MINIO_ROOT_USER=bench MINIO_ROOT_PASSWORD=bench-secret MINIO_CI_CD=1 MINIO_UPDATE=off MINIO_BROWSER=off"
    drives = f"http://{machines[0].address[:-1]}{{1...3}}:9000/mnt/d{{1...4}}"
    for machine in machines:
        machine.serve("minio", f"{env} minio server --address :9000 '{drives}'")
    time.sleep(12)  # A bucket that is made while they join can be missing on some.
    return Started(Access(9000, "bench", "bench-secret"))


def garage(_: Path, machines: list[Machine]) -> Started:
    disks = ", ".join(f'{{ path = "{disk}", capacity = "10G" }}' for disk in DISKS)
    for machine in machines:
        machine.run(f"""cat >/etc/garage.toml <<END
            metadata_dir = "/var/lib/garage"\ndata_dir = [{disks}]\nreplication_factor = 3\ncompression_level = "none"
            metadata_fsync = true\ndata_fsync = true\nrpc_secret = "{"ab" * 32}"
            rpc_bind_addr = "0.0.0.0:3901"\nrpc_public_addr = "{machine.address}:3901"
            [s3_api]\ns3_region = "us-east-1"\napi_bind_addr = "0.0.0.0:3900"\nEND""")
        machine.serve("garage", "RUST_LOG=error garage server")
    time.sleep(4)
    ids = [machine.run("garage node id -q").strip() for machine in machines]
    key, secret = "GK" + "0" * 24, "cd" * 32
    steps = [f"node connect {node}" for node in ids[1:]]
    steps += [f"layout assign -z z{zone} -c 40G {node[:16]}" for zone, node in enumerate(ids)]
    steps += ["layout apply --version 1", f"key import --yes {key} {secret}", f"key allow --create-bucket {key}"]
    machines[0].run("".join(f"garage {step}\n" for step in steps))
    return Started(Access(3900, key, secret))


def seaweedfs(_: Path, machines: list[Machine]) -> Started:
    first, master = machines[0], f"{machines[0].address}:9333"
    flags = "-master.volumeSizeLimitMB=1024 -master.defaultReplication=020 -master.telemetry=false"
    keys = "AWS_ACCESS_KEY_ID=bench AWS_SECRET_ACCESS_KEY=bench-secret"
    first.serve("weed", f"{keys} weed server -ip={first.address} -dir=/var/lib {flags} -volume=false -filer -s3")
    for machine in machines:
        where = f"-ip={machine.address} -rack={machine.name} -dir={','.join(DISKS)}"
        machine.serve("volume", f"weed volume {where} -max=8 -master={master}")
    time.sleep(30)
    first.run(f"echo 'fs.configure -locationPrefix=/buckets/ -fsync -apply' | weed shell -master={master}")
    return Started(Access(8333, "bench", "bench-secret"))


class System(NamedTuple):
    start: Callable[[Path, list[Machine]], Started]
    name_on_machines: str
    program: str


SYSTEMS = {
    "tamarack": System(tamarack, "tamarack", BINARY),
    "release": System(tamarack, "tamarack", os.getenv("RELEASE", "")),
    "minio": System(minio, "minio", "minio"),
    "garage": System(garage, "garage", "garage"),
    "seaweedfs": System(seaweedfs, "weed", "weed"),
}


def find_program(name: str) -> Path:
    if name not in SYSTEMS:
        sys.exit(__doc__)
    found = shutil.which(SYSTEMS[name].program)
    if not found:
        sys.exit(f"cannot find the program of {name}, {SYSTEMS[name].program!r}\n\n{__doc__}")
    return Path(found).resolve()


class Client:
    def __init__(self, machines: list[Machine], access: Access) -> None:
        self.port, self.signer = access.port, Presigner(machines[0].address, access)

    def works(self, machine: Machine, verb: str, path: str, body: bytes) -> bool:
        """Whether a put of `body` succeeds, or a get returns it."""
        link = HTTPConnection(machine.address, self.port, timeout=PATIENCE_SECONDS)
        try:
            sent = body if verb == "PUT" else None
            link.request(verb, self.signer.sign(verb, path), sent, {"Host": self.signer.host})
            reply = link.getresponse()
            return reply.status == 200 and (verb == "PUT" or reply.read() == body)
        except (OSError, HTTPException):
            return False
        finally:
            link.close()

    def put_soon(self, machines: list[Machine], path: str, body: bytes) -> None:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not any(self.works(machine, "PUT", path, body) for machine in machines):
            if time.monotonic() > deadline:
                raise TimeoutError(f"no put of {path} works on {[machine.name for machine in machines]}")
            time.sleep(0.2)

    def is_served_by(self, machine: Machine) -> bool:
        with socket.socket() as probe:
            return probe.connect_ex((machine.address, self.port)) == 0

    def seconds_to_success(self, machines: list[Machine], verb: str, path: str, body: bytes) -> float:
        """Asks the machines in turn at a steady rate, and lets every request take as long as it likes."""
        started, successes = time.monotonic(), list[float]()

        def ask(turn: int) -> None:
            own_path = f"{path}-{turn}" if verb == "PUT" else path
            if self.works(machines[turn % len(machines)], verb, own_path, body):
                successes.append(time.monotonic() - started)

        for turn in range(ASKS_PER_SECOND * PATIENCE_SECONDS):
            Thread(target=ask, args=(turn,), daemon=True).start()
            time.sleep(1 / ASKS_PER_SECOND)
            if successes:
                return successes[0]
        return NEVER


def outages(machines: list[Machine], client: Client, wait_for_rejoin: Callable[[], None]) -> Figures:
    """The worst over the machines."""
    body, worst_get, worst_put = os.urandom(MIB), 0.0, 0.0
    for victim in machines:
        others = [machine for machine in machines if machine is not victim]
        client.put_soon(machines, f"/bench/before-{victim.name}", body)
        time.sleep(2)  # Some systems write their last copy after they answer.
        victim.die()
        with ThreadPoolExecutor() as pool:
            get = pool.submit(client.seconds_to_success, others, "GET", f"/bench/before-{victim.name}", body)
            put = pool.submit(client.seconds_to_success, others, "PUT", f"/bench/during-{victim.name}", body)
        print(
            f"without {victim.name}: gets after {get.result():.1f} s, puts after {put.result():.1f} s", file=sys.stderr
        )
        worst_get, worst_put = max(worst_get, get.result()), max(worst_put, put.result())
        if victim is not machines[-1]:
            victim.boot()
            wait_for_rejoin()
    return {"seconds without gets": worst_get, "seconds without puts": worst_put}


def measure(name: str, loader: Loader) -> Figures:
    system, program = SYSTEMS[name], find_program(name)
    with three_machines({system.name_on_machines: program}) as machines:
        started = system.start(program, machines)
        client = Client(machines, started.access)
        client.put_soon(machines[:1], "/bench", b"")
        serving = [machine for machine in machines if client.is_served_by(machine)]
        for machine in serving:
            client.put_soon([machine], "/bench/first", b"x")
        figures: Figures = {"machines that serve": len(serving)}
        servers = [f"{machine.address}:{client.port}" for machine in serving]
        for load in LOADS:
            figures |= loader.measure(load, client.signer, servers, disks=machines[0].folder.parent)
        figures["memory MiB"] = sum(machine.memory_mib() for machine in machines)
        print(f"{name}: {figures}", file=sys.stderr)
        if os.getenv("OUTAGES", name) == name and name != "seaweedfs":
            figures |= outages(machines, client, started.wait_for_rejoin)
        return figures


def main() -> None:
    names = sys.argv[1:] or ["tamarack", *(["release"] if os.getenv("RELEASE") else [])]
    for name in names:
        find_program(name)
    become_switch()
    with tempfile.TemporaryDirectory() as scratch:
        loader = Loader(Path(scratch), int(os.getenv("LOAD_SECONDS", "6")))
        orders = (names[::-1] if turn % 2 else names for turn in range(int(os.getenv("ROUNDS", "1"))))
        rounds = [{name: measure(name, loader) for name in order} for order in orders]
    table = {name: {row: round(median(r[name][row] for r in rounds), 2) for row in rounds[0][name]} for name in names}
    if "tamarack" in names and "release" in names:
        speeds = [f"{verb} {load.name}" for load in LOADS for verb in ["put", "get"]]
        table["tamarack / release"] = {
            row: round(median(r["tamarack"][row] / r["release"][row] for r in rounds), 2) for row in speeds
        }
    print(json.dumps(table, indent=1))


if __name__ == "__main__":
    main()
