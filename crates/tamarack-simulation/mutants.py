"""Checks that the simulation catches known faults: python3 crates/tamarack-simulation/mutants.py [NAME...]

Each fault is put into a copy of the sources under target/, and seeds are run until some fail.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
COPY = ROOT / "target/mutant"
SEEDS = 3000

# The file, the text in it, and what takes its place.
MUTANTS: dict[str, tuple[str, str, str]] = {
    "weaker-write-quorum": (
        "code/src/profile/mod.rs",
        "self.racks.min(self.data_racks + 1)",
        "self.data_racks",
    ),
    "one-clock-is-the-date": (
        "host/src/lib.rs",
        "self.with_calendar(|it, now| it.date(now))",
        "Date::exactly(self.clock_unix_ms())",
    ),
    "collector-ignores-pins": (
        "upkeep/src/space/collect.rs",
        "found.retain(|it| usage.is_idle(it.id));",
        "drop(usage);",
    ),
    "commit-ignores-group-epoch": (
        "objects/src/writing/safety.rs",
        "|then| then.epoch != group.epoch",
        "|then| then.nodes != group.nodes",
    ),
    "completion-with-lost-parts": (
        "objects/src/writing/multipart.rs",
        "await_safety(&object.record.extents)",
        "await_safety(&[])",
    ),
    "copy-without-condition": (
        "objects/src/reading/download.rs",
        "Ok(Condition::Version(self.object.version()))",
        "Ok(Condition::Always)",
    ),
    "old-shards-cleared-too-soon": (
        "upkeep/src/placement/strays.rs",
        "|all, class| all | class.owed",
        "|all, _| all",
    ),
    "move-without-compare-and-swap": (
        "objects/src/moving/swap.rs",
        "transaction.check(&place, Some(old)).put(",
        "transaction.put(",
    ),
    "pack-dissolved-with-members": (
        "objects/src/extents/packs.rs",
        "transaction.check_number(&DEAD_BYTES.at(&id), pack.bytes.into()).delete",
        "transaction.delete",
    ),
    "reader-does-not-pin-its-pack": (
        "objects/src/extents/ownership.rs",
        ".chain(packs)",
        ".chain(packs.take(0))",
    ),
    "late-upload-is-not-recoded": (
        "objects/src/bucket/recode_records.rs",
        "if record.is_outside(pool) {",
        "if record.is_outside(pool) && name.key.is_empty() {",
    ),
    "reader-pins-another-blob-than-the-garbage-has": (
        "objects/src/extents/ownership.rs",
        "garbage.extents.first()",
        "garbage.extents.last()",
    ),
    "delete-passes-over-a-lock": (
        "objects/src/catalog/edit.rs",
        "lock_of(record), self.now, bypass_governance)?;",
        "lock_of(record), self.now, bypass_governance || record.named)?;",
    ),
    "history-without-compare-and-swap": (
        "objects/src/catalog/edit.rs",
        "self.transaction.check(&HISTORIES.at(&key), self.read_history.as_ref());",
        "",
    ),
    "waiting-versions-are-not-nudged": (
        "objects/src/bucket/lifecycle.rs",
        "|rule| rule.keep_versions > 0",
        "|rule| rule.keep_versions > 100",
    ),
}
# The same for faults that the runs of the metadata alone must catch.
RAFT_MUTANTS: dict[str, tuple[str, str, str]] = {
    "acknowledgement-before-the-sync": (
        "metadata/src/raft/store/log.rs",
        "self.begin_change(append, Box::new(move |outcome| flushed.io_completed(outcome.map_err(to_io))));",
        "self.begin_change(append, Box::new(drop)); flushed.io_completed(Ok(()));",
    ),
    "read-without-a-read-point": (
        "metadata/src/raft/mod.rs",
        "self.reads.take().await",
        "if self.member.replica().check_current().is_ok() { Ok(()) } else { self.reads.take().await }",
    ),
    "wiped-voter-votes": (
        "metadata/src/raft/service.rs",
        "Some(call) => match admit(",
        """Some(Call::Vote(call)) if replica.log.last().is_none() => {
            vote(&replica, call).await.map(|it| Some(Answer::Voted(it)))
        }
        Some(call) => match admit(""",
    ),
}
MUTANTS |= RAFT_MUTANTS


def copy_sources(path: str, old: str, new: str) -> None:
    """Writes only the files that differ, so that cargo builds only those again."""
    listing = ["git", "ls-files", "--cached", "--others", "--exclude-standard"]
    for name in subprocess.check_output(listing, cwd=ROOT, text=True).splitlines():
        source, target = ROOT / name, COPY / name
        target.parent.mkdir(parents=True, exist_ok=True)
        if source.is_symlink():
            if not target.is_symlink():
                target.symlink_to(source.readlink())
            continue
        content = source.read_bytes()
        if name == f"crates/tamarack-{path}":
            if content.count(old.encode()) != 1:
                sys.exit(f"{name} no longer has this exactly once, so the mutant must be rewritten: {old}")
            content = content.replace(old.encode(), new.encode())
        if not target.exists() or target.read_bytes() != content:
            target.write_bytes(content)


def is_caught(name: str) -> bool:
    copy_sources(*MUTANTS[name])
    test = "the_copies" if name in RAFT_MUTANTS else "the_invariants"
    command = ["cargo", "test", "--profile", "simulation", "-p", "tamarack-simulation", test]
    subprocess.run([*command, "--no-run", "--quiet"], cwd=COPY, check=True)
    env = {**os.environ, "TAMARACK_TEST_SEED": "1", "TAMARACK_TEST_SIMULATIONS": str(SEEDS)}
    output = subprocess.run(command, cwd=COPY, env=env, capture_output=True, text=True, check=False).stdout
    failures = sorted(
        (int(seed), why) for seed, why in re.findall(r"^seed (\d+): \S+ \S+ \S+ (.*)", output, re.MULTILINE)
    )
    if failures:
        print(f"{name}: caught by the seeds {[seed for seed, _ in failures]}: {failures[0][1][:120]}", flush=True)
    else:
        print(f"{name}: NOT CAUGHT in {SEEDS} seeds", flush=True)
    return bool(failures)


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(MUTANTS):
        sys.exit(f"there is no mutant {', '.join(unknown)}; the names are {', '.join(MUTANTS)}")
    caught = [is_caught(name) for name in sys.argv[1:] or MUTANTS]
    sys.exit(0 if all(caught) else 1)
