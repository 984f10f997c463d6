"""Requests through three machines are linearizable while each machine in turn is killed, frozen and cut off.

tests/s3_failover.rs runs this. It needs root, nftables and cargo, and `bench` on PYTHONPATH for its machines.
"""

import json
import os
import subprocess
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import asdict, replace
from pathlib import Path

from history import BUCKET, KEYS, KINDS, Call, History, racing
from machines import SUBNET, Machine, Site, become_switch, three_machines

ROOT = Path(__file__).resolve().parents[2]
PATIENCE_SECONDS = 200
# Longer than an election, so that the others have moved on before the victim returns.
LEAST_FAULT_SECONDS = 2.5
# Of each kind of request, in each fault. The first must have begun after the fault did.
LEAST_SUCCESSES = 2
OTHER_MACHINES = f"{SUBNET}.1-{SUBNET}.3"
# The daemons listen below the ports that the kernel gives to outgoing connections.
TO_A_DAEMON = "tcp dport < 32768"

Fault = Callable[[Machine], AbstractContextManager[None]]


@contextmanager
def killed(victim: Machine) -> Iterator[None]:
    victim.die()
    yield
    victim.boot()


@contextmanager
def frozen(victim: Machine) -> Iterator[None]:
    victim.signal_units("STOP")
    yield
    victim.signal_units("CONT")


@contextmanager
def dropping(victim: Machine, hook: str, packets: str) -> Iterator[None]:
    """The rule is in the victim's own namespace. Clients are on the switch, and still reach it."""
    chain = f"chain cut {{ type filter hook {hook} priority 0; {packets} drop; }}"
    victim.run(f"nft 'table ip fault {{ {chain}; }}'")
    yield
    victim.run("nft delete table ip fault")


def deaf(victim: Machine) -> AbstractContextManager[None]:
    """It can call the others, and they cannot call it."""
    return dropping(victim, "input", f"iifname eth0 ip saddr {OTHER_MACHINES} {TO_A_DAEMON}")


def mute(victim: Machine) -> AbstractContextManager[None]:
    """The others can call it, and it cannot call them."""
    return dropping(victim, "output", f"oifname eth0 ip daddr {OTHER_MACHINES} {TO_A_DAEMON}")


FAULTS: list[Fault] = [killed, frozen, deaf, mute]


def wait_for_successes(history: History, machines: Sequence[Machine], what: str) -> Counter[str]:
    """Until each machine has taken a put and served a get, and every kind of request has succeeded, from now on."""
    start_ns, deadline = time.monotonic_ns(), time.monotonic() + PATIENCE_SECONDS
    while True:
        each = [history.successes_since(start_ns, machine) for machine in machines]
        total = sum(each, Counter[str]())
        if all(it["put"] and it["get"] for it in each) and all(total[kind] >= LEAST_SUCCESSES for kind in KINDS):
            return total
        assert time.monotonic() < deadline, f"too few requests succeed {what}: {each}"
        time.sleep(0.1)


def suffer(history: History, machines: Sequence[Machine], fault: Fault, victim: Machine) -> None:
    what = f"with {victim.name} {fault.__name__}"
    with fault(victim):
        started = time.monotonic()
        successes = wait_for_successes(history, [it for it in machines if it is not victim], what)
        print(f"{what}, in {time.monotonic() - started:.1f} s: {dict(successes)}", flush=True)
        time.sleep(max(0, started + LEAST_FAULT_SECONDS - time.monotonic()))
    wait_for_successes(history, machines, f"after the time {what}")


def build_checker() -> Path:
    target = ROOT / "target/checker"
    manifest = ROOT / "tests/checker/Cargo.toml"
    subprocess.run(
        ["cargo", "build", "-q", "--locked", "--manifest-path", manifest, "--target-dir", target], check=True
    )
    return target / "debug/tamarack-checker"


def verdict(checker: Path, calls: Sequence[Call]) -> str:
    return subprocess.check_output([checker], input=json.dumps([asdict(it) for it in calls]), text=True).strip()


def with_a_stale_read(calls: Sequence[Call]) -> list[Call]:
    """Makes one read find a put that another had replaced before the read began."""
    puts = [it for it in calls if it.end_ns is not None and it.action.get("write", {}).get("new")]
    old = puts[0]
    new = next(it for it in puts if it.start_ns > (old.end_ns or 0))
    read = next(it for it in calls if "read" in it.action and it.start_ns > (new.end_ns or 0))
    stale = replace(read, action={"read": {"found": old.action["write"]["new"]}})
    return [stale if it is read else it for it in calls]


def judge(checker: Path, history: History, evidence: Path) -> None:
    for key in KEYS:
        calls = [call for call in history.calls if call.key == key]
        print(f"{key}: {len(calls)} calls, {sum(call.end_ns is None for call in calls)} of them left open")
        file = evidence / f"{key}.json"
        file.write_text(json.dumps([asdict(call) for call in calls]))
        assert verdict(checker, calls) == "linearizable", f"its history is in {file}"
        assert verdict(checker, with_a_stale_read(calls)) == "not linearizable"


def test_histories_are_linearizable_under_kills_freezes_and_one_way_partitions(tmp_path: Path) -> None:
    # The checker is built first, since the switch has no way to a registry.
    checker, binary = build_checker(), Path(os.environ["TAMARACK_BINARY"]).resolve()
    become_switch()
    with three_machines({"tamarack": binary}) as machines:
        try:
            site = Site(binary, machines, [])
            site.command("mb", BUCKET.lstrip("/")).check_returncode()
            with racing(machines, site.access) as history:
                wait_for_successes(history, machines, "before any fault")
                # A leader stays one until it is the victim, so every kind of fault meets a leader.
                for fault in FAULTS:
                    for victim in machines:
                        suffer(history, machines, fault, victim)
        finally:
            for machine in machines:
                (tmp_path / f"{machine.name}.log").write_text(machine.log())
            print(f"the machines' logs are in {tmp_path}")
    judge(checker, history, tmp_path)
