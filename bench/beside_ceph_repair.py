"""Repair traffic beside Ceph on the same shape: python3 bench/beside_ceph_repair.py [rs|clay|laptop|laptop-coupled ...]

Each store gets 64 objects of 6 MiB, and then loses a node, two nodes of a rack, and a rack. The figures are shards of
a stripe that cross racks, from the kernel's counters on the sockets between daemons of different racks, so they include
framing and heartbeats. It needs `ss`, and Debian's ceph-mon, ceph-mgr, ceph-osd and ceph-common.
"""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Callable
from pathlib import Path

from local import MIB, ROOT, cluster, pids

OBJECTS = 64
# By position among the 15 nodes, which are in racks of three.
LOSSES = {"a node": [4], "two nodes of a rack": [4, 5], "a rack": [3, 4, 5]}
POOLS, PROFILES = ["rs", "clay"], ["laptop", "laptop-coupled"]

Racks = dict[int, str]
Connection = tuple[str, str]


def received(racks: Racks) -> dict[Connection, int]:
    """Bytes so far on each connection between processes of different `racks`, which are by process id."""
    ends: dict[Connection, tuple[str, int]] = {}
    for line in subprocess.check_output(["ss", "-tinpOH", "state", "established"], text=True).splitlines():
        pid, count = re.search(r"pid=(\d+)", line), re.search(r"bytes_received:(\d+)", line)
        if pid and int(pid[1]) in racks:
            here, there = line.split()[2:4]
            ends[here, there] = racks[int(pid[1])], int(count[1]) if count else 0
    return {(a, b): count for (a, b), (rack, count) in ends.items() if (b, a) in ends and ends[b, a][0] != rack}


def shards_crossing(racks: Racks, repair: Callable[[], object]) -> float:
    before = received(racks)
    repair()
    return sum(count - before.get(end, 0) for end, count in received(racks).items()) / (OBJECTS * MIB)


class Ceph:
    def __init__(self, folder: Path) -> None:
        self.folder, self.env = folder, {**os.environ, "CEPH_CONF": str(folder / "ceph.conf")}

    def run(self, *lines: str) -> str:
        outputs = [subprocess.check_output(it.split(), env=self.env, stderr=subprocess.DEVNULL) for it in lines]
        return outputs[-1].decode()

    def pid(self, osd: int) -> int:
        return int((self.folder / f"run/osd.{osd}.pid").read_text())

    def settle(self) -> None:
        for _ in range(200):
            time.sleep(3)
            status = json.loads(self.run("ceph -s -f json"))
            states = {it["state_name"] for it in status["pgmap"]["pgs_by_state"]}
            if status["osdmap"]["num_up_osds"] == 15 and states == {"active+clean"}:
                return
        sys.exit(self.run("ceph -s"))

    def replace_disks(self, osds: list[int]) -> None:
        """They come back empty, with recovery held until `recover`."""
        self.run("ceph osd set norecover", "ceph osd set nobackfill")
        for osd in osds:
            os.kill(self.pid(osd), signal.SIGKILL)
        time.sleep(3)
        for osd in osds:
            disk, new = self.folder / f"osd{osd}", uuid.uuid4()
            shutil.rmtree(disk)
            disk.mkdir()
            self.run(f"ceph osd down {osd}", f"ceph osd destroy {osd} --yes-i-really-mean-it")
            self.run(f"ceph osd new {new} {osd}", f"ceph-osd -i {osd} --mkfs --no-mon-config --osd-uuid {new}")
            subprocess.run(["ceph-osd", "-i", str(osd)], env=self.env, check=True, stderr=subprocess.DEVNULL)
        time.sleep(20)

    def recover(self) -> None:
        self.run("ceph osd unset norecover", "ceph osd unset nobackfill")
        self.settle()

    def measure(self, pool: str) -> list[float]:
        self.settle()
        self.run(f"rados -p {pool} bench 600 write -b 6M -t 4 --max-objects {OBJECTS} --no-cleanup")
        figures = []
        for osds in LOSSES.values():
            self.replace_disks(osds)
            figures.append(shards_crossing({self.pid(osd): str(osd // 3) for osd in range(15)}, self.recover))
        self.run(f"rados purge {pool} --yes-i-really-really-mean-it")
        return figures


def measure_ceph(pools: list[str]) -> dict[str, list[float]]:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as root:
        ceph = Ceph(Path(root) / "ceph")
        try:
            subprocess.run([ROOT / "bench/ceph-cluster", "up", ceph.folder], check=True, stdout=sys.stderr)
            ceph.run("ceph config set osd osd_recovery_sleep_hdd 0", "ceph config set osd osd_max_backfills 8")
            ceph.run("ceph osd set noscrub", "ceph osd set nodeep-scrub")
            return {f"Ceph, {pool}": ceph.measure(pool) for pool in pools}
        finally:
            for pid in pids(ceph.folder):
                os.kill(int(pid), signal.SIGKILL)


def measure_tamarack(profile: str) -> list[float]:
    with cluster(f"--profile {profile}") as it:
        it.fill(OBJECTS, 6 * MIB)
        # Only relayers talk across racks.
        racks = {int(pids(it.folder, f"r{rack}-relayer")[0]): str(rack) for rack in range(1, 6)}

        def measure(nodes: list[int]) -> float:
            names = " ".join(f"r{node // 3 + 1}n{node % 3 + 1}" for node in nodes)
            return shards_crossing(racks, lambda: it.rebuild(names))

        return [measure(nodes) for nodes in LOSSES.values()]


def main() -> None:
    asked = sys.argv[1:] or POOLS + PROFILES
    if set(asked) - set(POOLS + PROFILES):
        sys.exit(__doc__)
    pools = [it for it in asked if it in POOLS]
    figures = measure_ceph(pools) if pools else {}
    figures.update({it: measure_tamarack(it) for it in asked if it in PROFILES})
    print(f"| Lost | {' | '.join(figures)} |\n|---{'|---' * len(figures)}|")
    for row, loss in enumerate(LOSSES):
        print(f"| {loss} | {' | '.join(f'{column[row]:.2f}' for column in figures.values())} |")


if __name__ == "__main__":
    main()
