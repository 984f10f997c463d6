"""What small objects cost: python3 bench/small_objects.py [disk] [dense] [churn] [memory] [tree FOLDER]

Disk is what the nodes' directories take beyond what they took with no objects, the backup of the metadata included.
`tree` needs rclone, and a folder of real files.
"""

import os
import random
import subprocess
import sys
import time
from pathlib import Path

from local import MANY_OBJECTS, MIB, Cluster, cluster

OBJECTS = 100_000
CHURNED_OBJECTS = 30_000


def compacted_bytes(it: Cluster) -> int:
    started = time.monotonic()
    outcome = it.run("compact")
    if outcome["skipped_nodes"] or outcome.get("unmerged"):
        sys.exit(f"the compaction is incomplete: {outcome}")
    print(f"  (compacted in {time.monotonic() - started:.0f} s)")
    return it.disk_bytes()


def fill(it: Cluster, size: int) -> None:
    empty = it.disk_bytes()
    stored = it.run(f"bench --objects {OBJECTS} --seconds 0 --size {size} --concurrency 128 --keep")["put"]["ops"]
    used = compacted_bytes(it)
    each = (used - empty) / stored
    print(f"{stored} objects of {size} bytes: {each:.0f} bytes each, {each / size:.2f} times their size")
    print(f"  with the {empty / MIB:.0f} MiB of an empty cluster: {used / stored:.0f} each", flush=True)


def disk() -> None:
    """100,000 objects of 4 KiB; the same of 100 bytes, and the repair of a rack of those."""
    with cluster() as it:
        fill(it, 4096)
    with cluster() as it:
        fill(it, 100)
        it.run("cluster wipe DIR r2")
        it.run("repair --wait")
        repair = it.run("traffic")["repair"]
        print(f"their repair, with framing: {repair['cross_rack_wire_bytes'] / repair['bound_bytes']:.3f} of the bound")


def dense() -> None:
    with cluster("--profile dense") as it:
        fill(it, 100)


def churn() -> None:
    """Objects of 50 bytes to 12 KB. Two thirds are overwritten, and then all are deleted."""
    chance, sizes = random.Random(1), dict[int, int]()
    with cluster() as it:
        empty = it.disk_bytes()
        it.run("mb churn")
        for name, numbers in [("all", range(CHURNED_OBJECTS)), ("some", [n for n in range(CHURNED_OBJECTS) if n % 3])]:
            (it.folder / name).mkdir()
            for number in numbers:
                sizes[number] = chance.randint(50, 12_000)
                (it.folder / name / str(number)).write_bytes(chance.randbytes(sizes[number]))
            it.run(f"put -r DIR/{name} churn/")
        used = compacted_bytes(it) - empty
        print(f"{len(sizes)} objects, two thirds overwritten: {used / sum(sizes.values()):.2f} times their size")
        rclone(it, "delete --checkers 128 :s3:churn")
        print(f"all deleted: {(compacted_bytes(it) - empty) / used:.3f} of what they took", flush=True)


def memory() -> None:
    """Each node's peak once the cluster has been filled with objects of 100 bytes, and compacted."""
    with cluster() as it:
        for objects in [OBJECTS, 10 * OBJECTS]:
            subprocess.run([MANY_OBJECTS, str(objects)], env=it.env, check=True, stdout=subprocess.DEVNULL)
            compacted_bytes(it)
            peaks = sorted(round(peak) for peak in it.memory_mib("VmHWM", "r*n*"))
            coordinator = max(it.memory_mib("VmHWM", "coordinator*"))
            print(f"{objects} objects: peaks of {peaks} MiB; the largest coordinator {coordinator:.0f}", flush=True)


def rclone(it: Cluster, words: str, *more: Path | str) -> None:
    env = {**it.env, "RCLONE_CONFIG": "", "RCLONE_S3_PROVIDER": "Other", "RCLONE_S3_ENV_AUTH": "true"}
    env["RCLONE_S3_ENDPOINT"] = env["AWS_ENDPOINT_URL"]
    env.pop("AWS_CA_BUNDLE", None)
    subprocess.run(["rclone", "--skip-links", *words.split(), *more], env=env, check=True)


def tree(folder: Path) -> None:
    """Copies a tree in with rclone, and compares every byte with two racks down, before and after a compaction."""
    files = (Path(parent) / name for parent, _, names in os.walk(folder) for name in names)
    sizes = [file.stat().st_size for file in files if not file.is_symlink()]
    print(f"{len(sizes)} files, {sum(sizes) / MIB:.0f} MiB", flush=True)
    with cluster() as it:
        empty, started = it.disk_bytes(), time.monotonic()
        it.run("mb tree")
        rclone(it, "copy --transfers 32 --s3-no-check-bucket", folder, ":s3:tree")
        print(f"copied in {time.monotonic() - started:.0f} s")
        for down in ["r1 r2", "r3 r5"]:
            it.run(f"cluster kill DIR {down}")
            stripes, started = it.run("status")["stripes"], time.monotonic()
            rclone(it, "check --download --checkers 32", folder, ":s3:tree")
            print(f"checked in {time.monotonic() - started:.0f} s with {down} down: {stripes}", flush=True)
            it.run(f"cluster start DIR {down}")
            it.run("repair --wait")
            print(f"disk: {(compacted_bytes(it) - empty) / sum(sizes):.2f} times their size", flush=True)


if __name__ == "__main__":
    for benchmark in [disk, dense, churn, memory]:
        if benchmark.__name__ in sys.argv or len(sys.argv) == 1:
            benchmark()
    if "tree" in sys.argv[:-1]:
        tree(Path(sys.argv[-1]))
