"""Puts, gets and memory beside Ceph on the same shape: python3 bench/beside_ceph.py [SECONDS]

It needs Debian's ceph-mon, ceph-mgr, ceph-osd and ceph-common. Each figure is the median of three.
Ceph runs without encryption, so the like of it is --no-tls. Ceph is frozen while Tamarack runs.
"""

import os
import re
import signal
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path
from statistics import median

from local import MIB, ROOT, cluster, memory_mib, pids

SECONDS = int(sys.argv[1]) if len(sys.argv) > 1 else 10
LOADS = {"4 MiB": (4 * MIB, 8), "4 KiB": (4096, 32)}
SETUPS = {"Without TLS": "--no-tls", "With TLS": "", "Per rack, with TLS": "--processes per-rack"}
DIRECT = "Get 4 MiB from the racks, MiB/s"
figures: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))


def note(system: str, verb: str, load: str, ops_per_s: float) -> None:
    unit, scale = ("MiB/s", 4) if load == "4 MiB" else ("a second", 1)
    figures[f"{verb} {load}, {unit}"][system].append(ops_per_s * scale)


def measure_ceph(folder: Path, turn: int) -> None:
    for pool, load in [("rs", "4 MiB"), ("clay", "4 MiB"), ("rs", "4 KiB")]:
        size, concurrency = LOADS[load]
        for verb, words in [("Put", f"write -b {size} --no-cleanup"), ("Get", "rand")]:
            line = f"-p {pool} bench {SECONDS} {words} -t {concurrency} --run-name {size}-{turn}"
            text = subprocess.check_output(["rados", "-c", folder / "ceph.conf", *line.split()], text=True)
            seconds, count = re.findall(r"Total (?:time run|writes made|reads made): +([\d.]+)", text)
            note(f"Ceph {pool}", verb, load, float(count) / float(seconds))
    figures["Memory, MiB"]["Ceph rs"].append(sum(memory_mib(pids(folder), "Pss")))


def measure_tamarack(system: str, flags: str) -> None:
    with cluster(flags) as it:
        for load, (size, concurrency) in LOADS.items():
            report = it.run(f"bench --size {size} --concurrency {concurrency} --seconds {SECONDS} --keep")
            for verb in ["Put", "Get"]:
                note(system, verb, load, report[verb.lower()]["ops_per_s"])
        figures["Memory, MiB"][system].append(sum(it.memory_mib("Pss")))
        it.env["TAMARACK_DIRECT_READS"] = "1"
        report = it.run(f"bench --size 4MiB --concurrency 8 --seconds {SECONDS} --keep")
        figures[DIRECT][system].append(report["get"]["mib_per_s"])


def signal_all(folder: Path, number: int) -> None:
    for pid in pids(folder):
        os.kill(int(pid), number)


def main() -> None:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as root:
        folder, script = Path(root) / "ceph", ROOT / "bench/ceph-cluster"
        try:
            subprocess.run([script, "up", folder], check=True, stdout=sys.stderr)
            for pool in ["rs", "clay"]:
                warm_up = ["rados", "-c", str(folder / "ceph.conf"), "-p", pool, "bench", "3", "write"]
                subprocess.run(warm_up, check=True, stdout=subprocess.DEVNULL)
            for turn in range(3):
                measure_ceph(folder, turn)
            signal_all(folder, signal.SIGSTOP)
            for _ in range(3):
                for system, flags in SETUPS.items():
                    measure_tamarack(system, flags)
        finally:
            signal_all(folder, signal.SIGKILL)
    figures[DIRECT] |= {system: runs for system, runs in figures["Get 4 MiB, MiB/s"].items() if system not in SETUPS}
    systems = ["Ceph rs", "Ceph clay", *SETUPS]
    print(f"| Work | {' | '.join(systems)} |\n|---|{'---|' * len(systems)}")
    for work, runs in figures.items():
        peer = max(median(values) for system, values in runs.items() if system.startswith("Ceph"))
        cells = {system: f"{median(values):,.0f}" for system, values in runs.items()}
        cells.update({system: f"{cells[system]} ({median(runs[system]) / peer:.2f}×)" for system in systems[2:]})
        print(f"| {work} | {' | '.join(cells.get(system, '') for system in systems)} |")


if __name__ == "__main__":
    main()
