"""An 8 MiB put and get over S3, alone and beside 200 slow clients: python3 bench/slow_clients.py

It needs boto3, which only signs URLs. The slow clients join over five seconds, and each starts again
when it has finished.
"""

import os
import socket
import sys
import time
from collections.abc import Callable
from multiprocessing import Process, Value
from statistics import median, quantiles
from threading import Thread
from urllib.parse import urlsplit

import boto3
from local import MIB, cluster

CROWD, TRIES = 200, 40
BODY = os.urandom(8 * MIB)


def transfer(method: str, url: str, bytes_per_s: float, count: Callable[[int], None] = lambda _: None) -> float:
    """Sends BODY or reads an object, no faster than that, and returns the seconds taken."""
    parts, started, moved = urlsplit(url), time.monotonic(), 0
    body = memoryview(BODY if method == "PUT" else b"")
    step_bytes = int(min(bytes_per_s / 4, MIB))

    def pace(length: int) -> None:
        nonlocal moved
        moved += length
        count(length)
        time.sleep(max(0, started + moved / bytes_per_s - time.monotonic()))

    with socket.create_connection((parts.hostname, parts.port)) as link:
        head = f"{method} {parts.path}?{parts.query} HTTP/1.1\r\nhost: {parts.netloc}\r\n"
        link.sendall(f"{head}content-length: {len(body)}\r\nconnection: close\r\n\r\n".encode())
        for start in range(0, len(body), step_bytes):
            link.sendall(body[start : start + step_bytes])
            pace(step_bytes)
        if link.recv(12, socket.MSG_WAITALL) != b"HTTP/1.1 200":
            sys.exit(f"a {method} failed")
        buffer = bytearray(step_bytes)
        while length := link.recv_into(buffer, 0, socket.MSG_WAITALL):
            pace(length)
    return time.monotonic() - started


def crowd(method: str, urls: list[str], bytes_per_s: float, count: Callable[[int], None]) -> None:
    def repeat(url: str) -> None:
        while True:
            transfer(method, url, bytes_per_s, count)

    for url in urls:
        Thread(target=repeat, args=[url]).start()
        time.sleep(5 / len(urls))


def main() -> None:
    with cluster() as it:
        os.environ.update(it.env)
        client, moved = boto3.Session().client("s3"), Value("q", 0)
        client.create_bucket(Bucket="bench")
        client.put_object(Bucket="bench", Key="long", Body=BODY * 8)

        def url(method: str, key: str) -> str:
            return str(client.generate_presigned_url(f"{method.lower()}_object", {"Bucket": "bench", "Key": key}))

        def count(length: int) -> None:
            with moved.get_lock():
                moved.value += length

        def times() -> dict[str, list[float]]:
            found: dict[str, list[float]] = {"PUT": [], "GET": []}
            for _ in range(TRIES):
                for method, seconds in found.items():
                    seconds.append(transfer(method, url(method, "prompt"), float("inf")))
                    time.sleep(0.1)
            return found

        usual = {method: median(seconds) for method, seconds in times().items()}
        print("alone:", "; ".join(f"{method} {seconds * 1000:.0f} ms" for method, seconds in usual.items()))
        for slow, rate in [("PUT", 64 << 10), ("GET", MIB)]:
            urls = [url(slow, "long" if slow == "GET" else f"slow{number}") for number in range(CROWD)]
            others = Process(target=crowd, args=[slow, urls, rate, count], daemon=True)
            others.start()
            time.sleep(12)
            before, started, beside = moved.value, time.monotonic(), times()
            served = (moved.value - before) / (time.monotonic() - started) / CROWD / rate
            others.kill()
            print(f"beside {CROWD} slow {slow}s, which got {served:.0%} of their rate:")
            for method, seconds in beside.items():
                figures = [median(seconds), quantiles(seconds, n=10)[-1], max(seconds)]
                print(f"  {method}: median, 90th percentile, worst:", *(f"{s / usual[method]:.1f}x" for s in figures))
            print(f"  the coordinator's peak so far: {it.memory_mib('VmHWM', 'coordinator')[0]:.0f} MiB", flush=True)
            time.sleep(10)


if __name__ == "__main__":
    main()
