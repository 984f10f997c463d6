"""This build against an earlier one: python3 bench/beside_release.py OLD_BINARY [CLUSTERS]

Both clusters are up at once and take short turns, in either order, so that a machine whose speed drifts
slows both alike. Each figure is the median of the turns' own ratios, with its quartiles.
"""

import sys
from collections import defaultdict
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from statistics import quantiles

from local import Cluster, cluster

LOADS = {
    "4 KiB, one at a time": "--size 4KiB --concurrency 1",
    "4 MiB": "--size 4MiB --concurrency 8",
    "4 KiB": "--size 4KiB --concurrency 32",
}
TURNS = 4

Start = Callable[[], AbstractContextManager[Cluster]]


def compare(start_old: Start, start_new: Start, clusters: int) -> dict[str, list[float]]:
    ratios: dict[str, list[float]] = defaultdict(list)
    for _ in range(clusters):
        with start_old() as old, start_new() as new:
            for name, load in LOADS.items():
                for turn in range(TURNS):
                    order = [old, new] if turn % 2 else [new, old]
                    reports = {it: it.run(f"bench {load} --seconds 2 --keep") for it in order}
                    for verb in ["put", "get"]:
                        ratios[f"{verb} {name}"].append(
                            reports[new][verb]["mib_per_s"] / reports[old][verb]["mib_per_s"]
                        )
    return ratios


def report(title: str, ratios_by_work: dict[str, list[float]]) -> None:
    for work, ratios in ratios_by_work.items():
        low, middle, high = quantiles(ratios)
        print(f"{title}: {work}: {middle:.2f} ({low:.2f} to {high:.2f})", flush=True)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    for title, flags in [("with TLS", ""), ("without", "--no-tls")]:
        clusters = int(sys.argv[2]) if sys.argv[2:] else 4
        report(title, compare(partial(cluster, flags, sys.argv[1]), partial(cluster, flags), clusters))
