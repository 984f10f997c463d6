"""Machines made of namespaces, on a switch that has no way out. They need Linux, root and iproute2."""

import ctypes
import json
import os
import shlex
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from s3_load import Access

SUBNET = "10.77.0"
DISKS = [f"/mnt/d{number}" for number in (1, 2, 3, 4)]
S3_PORT = 7421
CLONE_NEWNET = 0x4000_0000
HEALTH_PATIENCE_SECONDS = 400


def sh(script: str) -> None:
    subprocess.run(["sh", "-ec", script], check=True)


def become_switch() -> None:
    """Moves this thread, and all that it starts later, to a new network namespace, which holds the bridge."""
    if ctypes.CDLL(None, use_errno=True).unshare(CLONE_NEWNET) != 0:
        raise OSError(ctypes.get_errno(), "cannot make a network namespace; run this as root")
    sh(f"""ip link set lo up; ip link add switch type bridge
        ip address add {SUBNET}.100/24 dev switch; ip link set switch up""")


class Machine:
    """It has its own address, processes, /etc, /var/lib and `DISKS`, all kept in a folder.

    `programs` are put in its /usr/local/bin, each under the name that it is given.
    """

    def __init__(self, parent: Path, number: int, programs: Mapping[str, Path]) -> None:
        self.name, self.address = f"m{number}", f"{SUBNET}.{number}"
        self.folder, self.hardware_address = parent / self.name, f"02:00:00:00:00:{number:02x}"
        for name in ["etc", "work", "lib", "bin", *(disk[1:] for disk in DISKS)]:
            (self.folder / name).mkdir(parents=True)
        for name, program in {"systemctl": Path(__file__).with_name("systemctl"), **programs}.items():
            shutil.copy(program, self.folder / "bin" / name)

    def boot(self) -> None:
        # The machine ends with this program, even if nothing cleans up.
        words = "setpriv --pdeathsig KILL unshare --net --mount --pid --uts --fork --kill-child --mount-proc"
        # Its first process reaps the daemons that end, as init does.
        init = ["sh", "-c", "echo; while :; do sleep 3600 & wait; done"]
        self.holder = subprocess.Popen([*words.split(), *init], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
        assert self.holder.stdout
        with self.holder.stdout as started:
            if not started.readline():
                raise RuntimeError(f"cannot make the namespaces of {self.name}; run this as root")
        self.cable = f"cable{self.holder.pid}"
        sh(f"""ip link add {self.cable} type veth peer name eth0 netns {self.holder.pid}
            ip link set {self.cable} master switch up""")
        self.run(f"""
            hostname {self.name}; ip link set eth0 address {self.hardware_address}
            ip address add {self.address}/24 dev eth0; ip link set eth0 up; ip link set lo up
            cd {shlex.quote(str(self.folder))}
            mount --bind bin /usr/local/bin; mount --bind lib /var/lib; mount --bind mnt /mnt
            mount -t overlay -o lowerdir=/etc,upperdir=$PWD/etc,workdir=$PWD/work none /etc
            rm -f /mnt/*.pid; for unit in /mnt/*.boot; do [ ! -e "$unit" ] || sh "$unit"; done""")

    def run(self, script: str) -> str:
        spaces = {"net": "net", "mount": "mnt", "uts": "uts", "pid": "pid_for_children"}
        enter = ["nsenter", *(f"--{flag}=/proc/{self.holder.pid}/ns/{file}" for flag, file in spaces.items())]
        env = {"PATH": "/usr/local/bin:/usr/bin:/usr/sbin:/bin:/sbin", "HOME": "/mnt"}
        done = subprocess.run([*enter, "sh", "-e"], input=script, env=env, capture_output=True, text=True, check=False)
        if done.returncode:
            raise RuntimeError(f"{self.name}: {done.stderr[-400:]}")
        return done.stdout

    def serve(self, name: str, command: str) -> None:
        """Starts a daemon, now and at each boot."""
        (self.folder / f"mnt/{name}.boot").write_text(f"{command} >>/mnt/log 2>&1 &\n")
        self.run(f"sh /mnt/{name}.boot")

    def units(self) -> list[str]:
        """The systemd units that have been started."""
        return sorted(file.stem for file in self.folder.glob("mnt/*.pid"))

    def signal_units(self, name: str) -> None:
        self.run("".join(f'kill -{name} "$(cat /mnt/{unit}.pid)"\n' for unit in self.units()))

    def die(self) -> None:
        """As when its power goes: nobody is told. Its page cache survives, though."""
        if self.holder.poll() is None:
            sh(f"ip link delete {self.cable}")
            # The first process ends last, and the holder after it, so no daemon still has a file open on return.
            init = Path(f"/proc/{self.holder.pid}/task/{self.holder.pid}/children").read_text()
            os.kill(int(init), signal.SIGKILL)
            self.holder.wait()

    def log(self) -> str:
        file = self.folder / "mnt/log"
        return file.read_text(errors="replace") if file.exists() else ""

    def memory_mib(self) -> float:
        return sum(map(int, self.run("awk '/^Pss:/ {print $2}' /proc/[0-9]*/smaps_rollup || true").split())) / 1024


@contextmanager
def three_machines(programs: Mapping[str, Path]) -> Iterator[list[Machine]]:
    """Call `become_switch` first. Their folders share a parent, which holds nothing else yet."""
    with tempfile.TemporaryDirectory(prefix="tamarack-machines-") as folder, ExitStack() as running:
        machines = [Machine(Path(folder), number, programs) for number in (1, 2, 3)]
        for machine in machines:
            machine.boot()
            running.callback(machine.die)
        yield machines


class Site:
    """Tamarack on these machines, set up as the guide says, with these further flags of `tamarack setup`."""

    def __init__(self, binary: Path, machines: Sequence[Machine], flags: Sequence[str]) -> None:
        self.binary, folder = binary, machines[0].folder.with_name("site")
        self.env = {name: value for name, value in os.environ.items() if not name.startswith("TAMARACK_")}
        names = [f"{machine.name}={machine.address}" for machine in machines]
        setup = [str(binary), "setup", str(folder), "--machine", *names, "--plain-http", "--data", *DISKS, *flags]
        subprocess.run(setup, env=self.env, check=True, stdout=subprocess.DEVNULL)
        for machine in machines:
            machine.run((folder / f"{machine.name}.sh").read_text())
        exports = shlex.split((folder / "env").read_text(), comments=True)
        self.env.update(word.partition("=")[::2] for word in exports if "=" in word)
        self.env["AWS_EC2_METADATA_DISABLED"] = "true"
        self.access = Access(S3_PORT, self.env["AWS_ACCESS_KEY_ID"], self.env["AWS_SECRET_ACCESS_KEY"])
        self.wait_until_healthy()

    def command(self, *words: str | Path) -> subprocess.CompletedProcess[str]:
        return subprocess.run([self.binary, *words], env=self.env, capture_output=True, text=True, check=False)

    def is_healthy(self) -> bool:
        if self.command("repair", "--wait").returncode != 0:
            return False
        status = json.loads(self.command("status", "--json").stdout or "null")
        return status is not None and not status["problems"] and all(daemon["up"] for daemon in status["daemons"])

    def wait_until_healthy(self) -> None:
        deadline = time.monotonic() + HEALTH_PATIENCE_SECONDS
        while not self.is_healthy():
            if time.monotonic() > deadline:
                report = self.command("status")
                raise TimeoutError(f"the cluster did not become healthy:\n{report.stdout}{report.stderr}")
            time.sleep(0.5)
