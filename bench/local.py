"""A throwaway local cluster of the release build, and what its processes use."""

import json
import os
import shlex
import subprocess
import tempfile
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
BINARY = os.environ.get("TAMARACK_BINARY", str(ROOT / "target/release/tamarack"))
MANY_OBJECTS = ROOT / "target/release/examples/many_objects"
MIB = 1 << 20

Figures = dict[str, float]


def medians(runs: Sequence[Figures], decimals: int = 2) -> list[str]:
    return [f"{name} {median(run[name] for run in runs):.{decimals}f}" for name in runs[0]]


def memory_mib(pids: Iterable[str], field: str) -> list[float]:
    """Each process's VmHWM (its peak), or its Pss (its share of what is resident now)."""
    file = "smaps_rollup" if field == "Pss" else "status"
    texts = (Path(f"/proc/{pid}/{file}").read_text() for pid in pids)
    return [int(text.split(f"\n{field}:")[1].split()[0]) / 1024 for text in texts]


def pids(folder: Path, pattern: str = "*") -> list[str]:
    return [file.read_text().strip() for file in folder.glob(f"run/{pattern}.pid")]


class Cluster:
    def __init__(self, folder: Path, binary: str = BINARY) -> None:
        self.folder, self.binary = folder, binary
        self.env = {**os.environ, "TAMARACK_EXIT_WITH_PID": str(os.getpid()), "AWS_EC2_METADATA_DISABLED": "true"}

    def run(self, words: str) -> Any:
        command = [self.binary, "--json", *words.replace("DIR", str(self.folder)).split()]
        return json.loads(subprocess.check_output(command, env=self.env))

    def up(self, flags: str = "") -> None:
        self.run(f"cluster up DIR --detach --port 0 {flags}")
        exports = shlex.split((self.folder / "env").read_text())
        self.env.update(word.partition("=")[::2] for word in exports if word != "export")

    def fill(self, objects: int, size: int) -> str:
        """Puts that many objects into a new bucket of an empty cluster, and returns its name."""
        self.run(f"bench --seconds 0 --objects {objects} --size {size} --concurrency {2 if size > MIB else 32} --keep")
        self.run("repair --wait")
        return str(self.run("ls")[0]["name"])

    def rebuild(self, names: str) -> Any:
        """Erases nodes or racks, and returns the record of their repair."""
        self.run(f"cluster wipe DIR {names}")
        self.run("repair --wait")
        return self.run("traffic")["repairs"][0]

    def memory_mib(self, field: str, pattern: str = "*") -> list[float]:
        return memory_mib(pids(self.folder, pattern), field)

    def cpu_seconds(self) -> float:
        stats = (Path(f"/proc/{pid}/stat").read_text().split() for pid in pids(self.folder))
        return sum(int(stat[13]) + int(stat[14]) for stat in stats) / os.sysconf("SC_CLK_TCK")

    def wait_until_idle(self) -> None:
        """Returns once the daemons together use less than a fifth of a core: audits and backups are over."""
        before = float("-inf")
        while (now := self.cpu_seconds()) - before > 1:
            before = now
            time.sleep(5)

    def disk_bytes(self) -> int:
        return sum(file.stat().st_blocks * 512 for file in self.folder.glob("r*n*/**/*"))


@contextmanager
def cluster(flags: str = "", binary: str = BINARY) -> Iterator[Cluster]:
    with tempfile.TemporaryDirectory(prefix="tamarack-bench-") as folder:
        it = Cluster(Path(folder), binary)
        it.up(flags)
        try:
            yield it
        finally:
            it.run("cluster down DIR")
