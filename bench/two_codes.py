"""The coupled code beside the paper's: python3 bench/two_codes.py [reads|disks|clients|recode ...]

`reads` and `disks` need Linux and root, to empty the page cache and to limit each node's reads with a cgroup.
"""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from statistics import median

from beside_release import compare, report
from local import MIB, Cluster, cluster, pids

DISK_BYTES_PER_S = 4 * MIB
CGROUPS = Path("/sys/fs/cgroup")


def helpers(it: Cluster) -> list[str]:
    return pids(it.folder, "r[!2]n*")


def kernel_read_bytes(it: Cluster) -> int:
    return sum(int(Path(f"/proc/{pid}/io").read_text().split("\nread_bytes:")[1].split()[0]) for pid in helpers(it))


def empty_cache() -> None:
    os.sync()
    Path("/proc/sys/vm/drop_caches").write_text("3")


def reads() -> None:
    """Shards of each stripe when a rack is lost. None is kept in sled, whose own cache would hide it from the kernel."""
    print(
        "| Profile | Objects | Across racks | Read, by the meter | By the kernel | Conventional |\n" + "|---" * 6 + "|"
    )
    loads = [
        ("laptop", 64),
        ("laptop-coupled", 64),
        ("laptop-coupled", 4),
        ("triple-coupled", 64),
        ("triple-coupled", 4),
    ]
    for profile, mib in loads:
        with cluster(f"--profile {profile} --spill-above 1KiB") as it:
            it.fill(640 // mib, mib * MIB)
            shard_bytes = it.run("status")["racks"][0]["nodes"][0]["shard_bytes"]
            empty_cache()
            before, traffic = kernel_read_bytes(it), it.rebuild("r2")["traffic"]
            figures = [traffic["cross_rack_bytes"], traffic["read_bytes"], kernel_read_bytes(it) - before]
            cells = [f"{figure / shard_bytes:.2f}" for figure in [*figures, traffic["conventional_read_bytes"]]]
            print(f"| `{profile}` | {mib} MiB | {' | '.join(cells)} |", flush=True)


@contextmanager
def slow_disk(pid: str, folder: Path) -> Iterator[None]:
    device = folder.stat().st_dev
    disk, is_v1 = f"{os.major(device)}:{os.minor(device)}", (CGROUPS / "blkio").exists()
    root = CGROUPS / "blkio" if is_v1 else CGROUPS
    group = root / f"tamarack-bench-{pid}"
    group.mkdir()
    try:
        file, prefix = ("blkio.throttle.read_bps_device", "") if is_v1 else ("io.max", "rbps=")
        (group / file).write_text(f"{disk} {prefix}{DISK_BYTES_PER_S}")
        (group / "cgroup.procs").write_text(pid)
        yield
    finally:
        (root / "cgroup.procs").write_text(pid)
        group.rmdir()


def disks() -> None:
    """A rack's repair, when each helper's disk gives only so much."""
    rates: dict[str, float] = {}
    for profile in ["laptop", "laptop-coupled"]:
        with cluster(f"--profile {profile}") as it, ExitStack() as limits:
            it.fill(10, 60 * MIB)
            for pid in helpers(it):
                limits.enter_context(slow_disk(pid, it.folder))
            runs = []
            for _ in range(3):
                empty_cache()
                repair = it.rebuild("r2")
                seconds = (repair["finished_unix_ms"] - repair["started_unix_ms"]) / 1000
                runs.append(repair["traffic"]["rebuilt_bytes"] / MIB / seconds)
            rates[profile] = median(runs)
            print(f"{profile}: rebuilt at {rates[profile]:.1f} MiB/s", flush=True)
    print(f"ratio {rates['laptop-coupled'] / rates['laptop']:.2f}")


def clients() -> None:
    """The speed of `laptop-coupled` over that of `laptop`."""
    report("with TLS", compare(cluster, lambda: cluster("--profile laptop-coupled"), 3))


def recode() -> None:
    """From `laptop` to `laptop-coupled`, on an idle cluster with no rate limit."""
    for count, size in [(32, 32 * MIB), (50_000, 4096)]:
        with cluster() as it:
            bucket = it.fill(count, size)
            it.run("compact")
            it.run("limit --repair unlimited")
            started = time.monotonic()
            moved = it.run(f"recode {bucket} --profile laptop-coupled --wait")
            rates = [moved[it] / (time.monotonic() - started) for it in ["moved_bytes", "moved_objects"]]
            print(f"objects of {size} bytes: {rates[0] / MIB:.0f} MiB/s, {rates[1]:.0f} a second", flush=True)


BENCHMARKS: list[Callable[[], None]] = [reads, disks, clients, recode]

if __name__ == "__main__":
    if set(sys.argv[1:]) - {it.__name__ for it in BENCHMARKS}:
        sys.exit(__doc__)
    for benchmark in BENCHMARKS:
        if benchmark.__name__ in sys.argv or len(sys.argv) == 1:
            benchmark()
