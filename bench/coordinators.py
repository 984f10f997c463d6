"""What many objects cost a coordinator: python3 bench/coordinators.py [OBJECTS]

It puts a million objects of 100 bytes, or OBJECTS, kills the coordinators, and then deletes every object. Memory and
disk are those of the coordinator that takes the most. The cluster is the smallest of three racks, to fill quickly.
"""

import subprocess
import sys
import time
import tomllib

from local import MIB, Cluster, cluster
from s3_load import disk_bytes

FLAGS = "--no-tls --profile racks=3,width=2,locality=1,data-racks=2,helpers=2"
PATIENCE_SECONDS = 120
# Space comes back in the background. It is taken to be all back once none has come for this long.
SETTLED_SECONDS = 45


def names(it: Cluster) -> list[str]:
    return sorted(file.stem for file in it.folder.glob("run/coordinator*.pid"))


def peak_mib(it: Cluster) -> float:
    return max(it.memory_mib("VmHWM", "coordinator*"))


def disk_mib(it: Cluster) -> float:
    return max(disk_bytes(it.folder / name) for name in names(it)) / MIB


def seconds_from_kill_to_serving(it: Cluster, victims: list[str], bucket: str) -> float:
    """Kills them with SIGKILL amid puts, starts them, and waits until the first of them answers a listing."""
    address = tomllib.loads((it.folder / f"config/{victims[0]}.toml").read_text())["listen"]
    probe = [it.binary, "--endpoint", f"http://{address}", "ls", f"{bucket}/no-such-prefix"]
    writes = [it.binary, "bench", "--seconds", "60", "--size", "100", "--keep"]
    with subprocess.Popen(writes, env=it.env, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as load:
        time.sleep(3)
        killed = time.monotonic()
        it.run(f"cluster kill DIR {' '.join(victims)}")
        load.kill()
    it.run(f"cluster start DIR {' '.join(victims)}")
    while (answer := subprocess.run(probe, env=it.env, capture_output=True, text=True, check=False)).returncode:
        if time.monotonic() - killed > PATIENCE_SECONDS:
            sys.exit(f"{victims[0]} does not serve: {answer.stderr}")
        time.sleep(0.02)
    return time.monotonic() - killed


def settled_disk_mib(it: Cluster) -> float:
    least, since = disk_mib(it), time.monotonic()
    while time.monotonic() - since < SETTLED_SECONDS:
        time.sleep(1)
        if (now := disk_mib(it)) < 0.95 * least:
            least, since = now, time.monotonic()
    return disk_mib(it)


def measure(objects: int) -> None:
    with cluster(FLAGS) as it:
        started = time.monotonic()
        it.run("repair --wait")
        it.run(f"bench --objects {objects} --seconds 0 --size 100 --concurrency 256 --keep")
        bucket, full = it.run("ls")[0]["name"], disk_mib(it)
        print(f"{objects} objects, put in {time.monotonic() - started:.0f} s", flush=True)
        print(f"peak memory {peak_mib(it):.0f} MiB; disk {full:.0f} MiB", flush=True)

        for title, victims in [("one coordinator", names(it)[:1]), ("every coordinator", names(it))]:
            seconds = seconds_from_kill_to_serving(it, victims, bucket)
            print(f"from a kill of {title} to its serving: {seconds:.2f} s", flush=True)
            it.run("repair --wait")

        started = time.monotonic()
        for each in it.run("ls"):
            it.run(f"rb --force {each['name']}")
        it.run("compact")
        print(f"all deleted in {time.monotonic() - started:.0f} s; peak memory since the kill {peak_mib(it):.0f} MiB")
        emptied = settled_disk_mib(it)
        print(f"disk {emptied:.0f} MiB, {emptied / full:.3f} of what it was")


if __name__ == "__main__":
    measure(int(sys.argv[1]) if sys.argv[1:] else 1_000_000)
