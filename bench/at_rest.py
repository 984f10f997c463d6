"""The compose cluster's start, and what it takes when idle: python3 bench/at_rest.py

It needs Linux, root, `deploy/build-static`, and a machine that does nothing else.
"""

import json
import os
import subprocess
import time
from datetime import datetime
from pathlib import Path
from typing import Any

from local import ROOT, memory_mib

IDLE_SECONDS = 120


def docker(words: str) -> str:
    names = {"COMPOSE_PROJECT_NAME": f"tamarack-bench-{os.getpid()}", "TAMARACK_IMAGE": "tamarack-bench"}
    env = {**os.environ, **names, "BINARY_FROM": "host", "BUILDER_IMAGE": "scratch"}
    return subprocess.check_output(["docker", *words.split()], cwd=ROOT, env=env, text=True)


def states_once_healthy() -> list[Any]:
    while True:
        states = [container["State"] for container in json.loads(docker(f"inspect {docker('compose ps -q')}"))]
        found = {state["Health"]["Status"] for state in states}
        if found == {"healthy"}:
            return states
        if "unhealthy" in found:
            raise SystemExit("a container is unhealthy")
        time.sleep(1)


def busy_seconds() -> float:
    """Of the whole machine, since most of a probe's cost is Docker's."""
    user, nice, system, _idle, _waiting, hard, soft = map(int, Path("/proc/stat").read_text().split()[1:8])
    return (user + nice + system + hard + soft) / os.sysconf("SC_CLK_TCK")


def measure() -> None:
    states = states_once_healthy()
    first = min(datetime.fromisoformat(state["StartedAt"]) for state in states)
    passed = ([probe["End"] for probe in state["Health"]["Log"] if probe["ExitCode"] == 0] for state in states)
    last = max(datetime.fromisoformat(ends[0]) for ends in passed)
    print(f"{len(states)} containers healthy {(last - first).total_seconds():.1f} s after the first one started")
    before = busy_seconds()
    time.sleep(IDLE_SECONDS)
    memory = sum(memory_mib((str(state["Pid"]) for state in states), "Pss"))
    print(f"idle: {(busy_seconds() - before) / IDLE_SECONDS:.1%} of a core, {memory:.0f} MiB")


if __name__ == "__main__":
    try:
        docker("compose up --build -d")
        measure()
    finally:
        docker("compose down --volumes")
