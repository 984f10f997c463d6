"""Memory, space and speed as the store grows: python3 bench/at_scale.py [NAME...]

`large` needs the AWS CLI. `metadata` needs a throwaway PostgreSQL: run it under `pg_virtualenv -o fsync=on`.
"""

import hashlib
import json
import os
import subprocess
import sys

from local import BINARY, MANY_OBJECTS, MIB, Cluster, Figures, cluster, medians

DATABASE_URL = "postgres://{PGUSER}:{PGPASSWORD}@127.0.0.1:{PGPORT}/{name}?sslmode=disable"


def largest(it: Cluster, field: str) -> str:
    patterns = {"coordinator": "coordinator*", "relayer": "*-relayer", "node": "r*n*"}
    return ", ".join(f"{role} {max(it.memory_mib(field, names)):.0f} MiB" for role, names in patterns.items())


def peaks(it: Cluster) -> str:
    return largest(it, "VmHWM")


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
                runs.append(
                    {
                        "put MiB/s": big["put"]["mib_per_s"],
                        "get MiB/s": big["get"]["mib_per_s"],
                        "small puts/s": small["put"]["ops_per_s"],
                        "small gets/s": small["get"]["ops_per_s"],
                        "rebuilt MiB/s": repair,
                    }
                )
            text = "; ".join(medians(runs, decimals=0))
            stripes, memory = it.run("status")["stripes"]["total"], sum(it.memory_mib("Pss"))
            print(f"{stripes} stripes: {text}; memory {memory:.0f} MiB ({largest(it, 'Pss')})", flush=True)


def new_database(name: str) -> str:
    try:
        url = DATABASE_URL.format(**os.environ, name=name)
    except KeyError as variable:
        sys.exit(f"{variable} is not set: run this under `pg_virtualenv -o fsync=on`")
    subprocess.run(["createdb", name], check=True)
    return url


def metadata() -> None:
    """Lookups and listings among 100,000 small objects and among a million, by turns, once both clusters rest.

    They are put with the metadata in the coordinators. It is then migrated to PostgreSQL, which takes 2% more.
    """

    def fill_and_time(it: Cluster, objects: int) -> Figures:
        return dict(json.loads(subprocess.check_output([MANY_OBJECTS, str(objects)], env=it.env)))

    def compare(back_end: str, clusters: dict[int, Cluster]) -> None:
        for objects, it in clusters.items():
            fill_and_time(it, objects)
            it.run("repair --wait")
            it.wait_until_idle()
        rounds = [[fill_and_time(it, objects) for objects, it in clusters.items()] for _ in range(3)]
        for (objects, it), runs in zip(clusters.items(), zip(*rounds)):
            times = ", ".join(medians(runs))
            print(f"{back_end}, {objects} objects: {times}; nodes' disks {it.disk_bytes() / MIB:.0f} MiB")
            print(f"  peaks: {peaks(it)}; now: {largest(it, 'Pss')}", flush=True)

    with cluster("--no-tls") as small, cluster("--no-tls") as big:
        clusters = {100_000: small, 1_000_000: big}
        databases = {objects: new_database(f"many_{objects}") for objects in clusters}
        compare("embedded", clusters)
        for objects, it in clusters.items():
            it.run("cluster down DIR")
            it.env["TAMARACK_METADATA"] = databases[objects]
            it.run("migrate DIR/coordinator")
            it.up()
        compare("PostgreSQL", {objects + objects // 50: it for objects, it in clusters.items()})


if __name__ == "__main__":
    for benchmark in [large, tenfold, metadata]:
        if benchmark.__name__ in sys.argv or len(sys.argv) == 1:
            benchmark()
