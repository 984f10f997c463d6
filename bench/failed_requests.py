"""What clients of the SDK see while daemons come and go: python3 bench/failed_requests.py [chaos] [rolling]

`rolling` needs root, since it runs on the three machines of machines.py.
"""

import filecmp
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Event

from local import BINARY, MIB, cluster
from machines import Site, become_switch, three_machines

CLIENTS = 2
FILE_SIZES = [4096] * 30 + [MIB] * 2
ROLLS = 2


def chaos() -> None:
    """A minute of `tamarack chaos`, whose report counts the requests of its own load that failed."""
    with cluster() as it:
        it.run("repair --wait")
        # It exits with an error if a request failed, after its report.
        command = [it.binary, "--json", "chaos", "--cluster", str(it.folder)]
        report = json.loads(subprocess.run(command, env=it.env, stdout=subprocess.PIPE, check=False).stdout)
    kills = sum(event["action"] == "killed" for event in report["events"])
    print(
        f"chaos: {report['failed_requests']} requests failed in {kills} kills;"
        f" {report['puts']} puts and {report['gets']} gets succeeded",
        flush=True,
    )


def copy_until(stop: Event, site: Site, prefix: str) -> Counter[str]:
    """Puts a folder and gets it back, again and again. Each command is one client of the SDK, with its defaults."""
    outcomes = Counter[str]()
    with tempfile.TemporaryDirectory() as scratch:
        sent, received = Path(scratch, "sent"), Path(scratch, "received")
        sent.mkdir()
        names = [str(number) for number in range(len(FILE_SIZES))]

        def succeeds(*words: str | Path) -> bool:
            done = site.command(*words)
            outcomes["commands"] += 1
            if done.returncode != 0:
                outcomes["failed"] += 1
                print(f"  {done.stderr.strip()}", file=sys.stderr)
            return done.returncode == 0

        while not stop.is_set():
            for name, size in zip(names, FILE_SIZES):
                (sent / name).write_bytes(os.urandom(size))
            shutil.rmtree(received, ignore_errors=True)
            if succeeds("put", "-r", sent, prefix) and succeeds("get", "-r", prefix, received):
                same, _, _ = filecmp.cmpfiles(sent, received, names, shallow=False)
                if same != names:
                    raise RuntimeError(f"{prefix} came back with other bytes")
    return outcomes


def rolling() -> None:
    """Restarts each machine's units in turn, and waits for health before the next, as an operator would."""
    become_switch()
    binary, stop = Path(BINARY).resolve(), Event()
    with three_machines({"tamarack": binary}) as machines, ThreadPoolExecutor(CLIENTS) as pool:
        site = Site(binary, machines, [])
        site.command("mb", "rolling").check_returncode()
        clients = [pool.submit(copy_until, stop, site, f"rolling/{number}/") for number in range(CLIENTS)]
        try:
            for machine in machines * ROLLS:
                machine.run(f"systemctl restart {' '.join(machine.units())}")
                site.wait_until_healthy()
        finally:
            stop.set()
        outcomes = sum((client.result() for client in clients), Counter[str]())
    print(
        f"rolling: {outcomes['failed']} of {outcomes['commands']} commands failed in {len(machines) * ROLLS} restarts;"
        f" each puts or gets {len(FILE_SIZES)} objects"
    )


if __name__ == "__main__":
    for benchmark in [chaos, rolling]:
        if benchmark.__name__ in sys.argv or len(sys.argv) == 1:
            benchmark()
