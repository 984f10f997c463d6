"""Tamarack against its own healthy figures: python3 bench/beside_itself.py [NAME...]

Each figure is the median of three runs, on a new cluster each.
"""

import sys
import time
from collections.abc import Callable

from local import MIB, Figures, cluster, medians


def degraded() -> Figures:
    with cluster("--no-tls") as it:
        report = it.run("bench --seconds 5 --keep --cluster DIR --rack r2")
    healthy, without = report["get"]["mib_per_s"], report["degraded_get"]["mib_per_s"]
    rebuilt = report["repair"]["mib_per_s"]
    return {"get MiB/s": healthy, "with a rack down": without, "ratio": without / healthy, "rebuilt MiB/s": rebuilt}


def latency(flags: str = "") -> Figures:
    """A rack is rebuilt twice: beside 8 clients that get without a pause, and then idle."""
    with cluster(flags) as it:
        it.fill(250, 4 * MIB)
        report = it.run("bench --size 256KiB --seconds 3 --keep --cluster DIR --rack r2 --get-during-repair")
        idle = it.rebuild("r2")
    quiet, busy = report["get"]["p99_ms"], report["get_during_repair"]["p99_ms"]
    idle_rate = idle["traffic"]["rebuilt_bytes"] / MIB / (idle["finished_unix_ms"] - idle["started_unix_ms"]) * 1000
    return {
        "p99 ms": quiet,
        "during repair": busy,
        "ratio": busy / quiet,
        "rebuilt MiB/s when idle": idle_rate,
        "under load": report["repair"]["mib_per_s"],
        "share kept": report["repair"]["mib_per_s"] / idle_rate,
    }


def latency_per_rack() -> Figures:
    return latency("--processes per-rack")


def spine() -> Figures:
    """With r5 out of reach, only as many racks can help as a conventional repair would ask."""
    rates: list[float] = []
    with cluster("--no-tls") as it:
        it.run("bench --seconds 0 --size 30MiB --keep")
        it.run("limit --repair 20MiB/s")
        for away in [False, True]:
            if away:
                it.run("cluster kill DIR r5-relayer")
            it.run("cluster wipe DIR r2")
            while len(repairs := it.run("traffic")["repairs"]) <= len(rates) or not repairs[0]["finished_unix_ms"]:
                time.sleep(1)
            seconds = (repairs[0]["finished_unix_ms"] - repairs[0]["started_unix_ms"]) / 1000
            rates.append(repairs[0]["traffic"]["rebuilt_bytes"] / MIB / seconds)
    return {"rebuilt MiB/s from 4 helpers": rates[0], "from 3": rates[1], "ratio": rates[0] / rates[1]}


def spilling(above: str) -> Figures:
    with cluster(f"--no-tls --spill-above {above}") as it:
        report = it.run("bench --seconds 5 --keep")
        stored = report["put"]["ops"] * 4 * MIB * 2.5
        space = {"disk for each byte of shard": it.disk_bytes() / stored, "memory MiB": sum(it.memory_mib("Pss"))}
    return {"put MiB/s": report["put"]["mib_per_s"], "get MiB/s": report["get"]["mib_per_s"], **space}


def never() -> Figures:
    return {f"{above}: {name}": figure for above in ["never", "auto"] for name, figure in spilling(above).items()}


BENCHMARKS: list[Callable[[], Figures]] = [degraded, latency, latency_per_rack, spine, never]

if __name__ == "__main__":
    for benchmark in BENCHMARKS:
        if benchmark.__name__ in sys.argv or len(sys.argv) == 1:
            runs = [benchmark() for _ in range(3)]
            print(f"{benchmark.__name__}: {'; '.join(medians(runs))}", flush=True)
