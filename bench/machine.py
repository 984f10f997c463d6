"""What this machine's disk and sockets can do with no store in the way: python3 bench/machine.py

Each figure is the median of three. The limits are those of profile `laptop`.
"""

import os
import socket
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from statistics import median

from local import MIB

SECONDS = 3
NODES = 15
# One shard of a 4 MiB object.
SHARD_BYTES = 4 * MIB // 6
# Bytes that cross a socket for each byte of an object. A put sends all of it to the coordinator,
# 10 shards of 6 to the relayers and 15 to the nodes. A get makes the three hops with data alone.
PUT_HOPS, GET_HOPS = 1 + 10 / 6 + 15 / 6, 3


def repeat(work: Callable[[], object]) -> float:
    """Calls a second."""
    count, started = 0, time.monotonic()
    while time.monotonic() < started + SECONDS:
        work()
        count += 1
    return count / (time.monotonic() - started)


def synced_appends(length: int) -> float:
    block = os.urandom(length)
    with tempfile.TemporaryFile(buffering=0) as file:

        def append() -> None:
            file.write(block)
            os.fdatasync(file.fileno())

        return repeat(append)


def loopback_messages(length: int) -> float:
    with socket.create_server(("127.0.0.1", 0)) as server, socket.create_connection(server.getsockname()) as sender:
        if os.fork() == 0:
            sender.close()
            receiver, buffer = server.accept()[0], bytearray(length)
            while receiver.recv_into(buffer):
                pass
            os._exit(0)
        block = os.urandom(length)
        rate = repeat(lambda: sender.sendall(block))
    os.wait()
    return rate


def on_every_node(work: Callable[[int], float], length: int) -> float:
    with ProcessPoolExecutor(NODES) as pool:
        return median(sum(pool.map(work, [length] * NODES)) for _ in range(3))


if __name__ == "__main__":
    disk, wire = (on_every_node(work, SHARD_BYTES) * SHARD_BYTES / MIB for work in [synced_appends, loopback_messages])
    print(f"synced appends of a shard to {NODES} files: {disk:.0f} MiB/s, which allows puts of {disk / 2.5:.0f}")
    print(
        f"loopback TCP: {wire:.0f} MiB/s, which allows puts of {wire / PUT_HOPS:.0f} and gets of {wire / GET_HOPS:.0f}"
    )
    print(f"synced appends of 4 KiB: {on_every_node(synced_appends, 4096):.0f} a second")
