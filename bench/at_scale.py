"""Memory, space and speed as the store grows: python3 bench/at_scale.py [NAME...]

`large` needs the AWS CLI. `metadata` uses PostgreSQL if TAMARACK_METADATA names an empty database.
"""

import hashlib
import os
import subprocess
import sys
from statistics import median

from local import BINARY, MIB, ROOT, Cluster, cluster


def peaks(it: Cluster) -> str:
    patterns = {"coordinator": "coordinator", "relayer": "*-relayer", "node": "r*n*"}
    return ", ".join(f"{role} {max(it.memory_mib('VmHWM', names)):.0f} MiB" for role, names in patterns.items())


def large() -> None:
    """One object of 4 GiB, through gRPC and through S3."""
    with cluster() as it:
        file, expected = it.folder / "file", hashlib.sha256()
        with file.open("wb") as out:
            for _ in range(4096):
                out.write(block := os.urandom(MIB))
                expected.update(block)

        def client(words: str) -> bytes:
            """Prints the client's own peak, and returns the hash of its output."""
            child = subprocess.Popen([BINARY, *words.split()], env=it.env, stdout=subprocess.PIPE)
            digest = hashlib.sha256()
            while child.stdout and (chunk := child.stdout.read(MIB)):
                digest.update(chunk)
            _, status, usage = os.wait4(child.pid, 0)
            print(f"{words.split()[0]}: status {status}; peaks: client {usage.ru_maxrss / 1024:.0f} MiB, {peaks(it)}")
            return digest.digest()

        it.run("mb large")
        client(f"put {file} large/grpc")
        full = it.disk_bytes()
        print(f"disk use: {full / (2.5 * 4096 * MIB):.4f} times the profile's overhead")
        for _ in range(2):
            print("the same bytes:", client("get large/grpc -") == expected.digest())
            it.run("cluster down DIR")
            it.up()
        it.run("rm large/grpc")
        it.run("compact")
        print(f"after a delete and a compaction: {it.disk_bytes() / full:.2%} of that")
        put = ["aws", "s3api", "put-object", "--bucket", "large", "--key", "s3", "--body", str(file)]
        subprocess.run(put, env=it.env, check=True, stdout=subprocess.DEVNULL)
        print(f"one S3 put; peaks: {peaks(it)}")
        print("the same bytes:", client("get large/s3 -") == expected.digest())


def tenfold() -> None:
    """The same work on a store, and on one that holds ten times the bytes and ten times the objects."""
    with cluster("--no-tls") as it:
        it.run("limit --repair unlimited")
        for large_objects, small_objects in [(100, 10_000), (900, 90_000)]:
            it.run(f"bench --objects {large_objects} --seconds 0 --keep")
            it.run(f"bench --objects {small_objects} --seconds 0 --size 4KiB --concurrency 128 --keep")
            runs = []
            for _ in range(3):
                big, small = it.run("bench --seconds 2"), it.run("bench --seconds 2 --size 4KiB --concurrency 32")
                it.run("compact")
                repair = it.run("bench --seconds 0 --size 1 --cluster DIR --rack r2")["repair"]["mib_per_s"]
                rates = [big[verb]["mib_per_s"] for verb in ["put", "get"]]
                runs.append([*rates, small["put"]["ops_per_s"], small["get"]["ops_per_s"], repair])
            names = ["put MiB/s", "get MiB/s", "small puts/s", "small gets/s", "rebuilt MiB/s"]
            text = "; ".join(f"{name} {median(column):.0f}" for name, column in zip(names, zip(*runs)))
            stripes, memory = it.run("status")["stripes"]["total"], sum(it.memory_mib("Pss"))
            print(f"{stripes} stripes: {text}; memory {memory:.0f} MiB", flush=True)


def metadata() -> None:
    """Lookups and listings among 100,000 small objects, and among a million."""
    with cluster("--no-tls") as it:
        for objects in [100_000, 1_000_000]:
            command = ["cargo", "run", "-q", "--release", "-p", "tamarack-client", "--example", "many_objects"]
            subprocess.run([*command, str(objects)], env=it.env, cwd=ROOT, check=True)
            print(f"peaks: {peaks(it)}", flush=True)


if __name__ == "__main__":
    for benchmark in [large, tenfold, metadata]:
        if benchmark.__name__ in sys.argv or len(sys.argv) == 1:
            benchmark()
