"""Measures the write-back library on three servers, beside plain writes and flushes."""

import argparse
import json
import statistics
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from bench.options import MIB, count, make_parser, run_in_scratch
from bench.programs import run
from bench.servers import Rig, Varve
from bench.tables import number, table

MEMBERS = 3
VOLUME_BYTES = 1024 * MIB
BASELINE = "updates, a write and flush each"


@dataclass(frozen=True)
class Load:
    """The arguments of cache_load.cpp."""

    kind: str
    requests: int
    sync_every: int = 1 << 60
    runs: int = 1
    """Only the last counts."""


LOADS = {
    "writes into the cache, first run": Load("burst", 32_000),
    "writes into the cache, second run": Load("burst", 32_000, runs=2),
    "writes, sustained to the servers": Load("sustained", 128_000),
    BASELINE: Load("flushed", 5_000),
    "updates, one sync at the end": Load("updates", 500_000),
    "updates, a sync every 1,000": Load("updates", 200_000, 1_000),
    "updates, a sync every 100": Load("updates", 50_000, 100),
    "updates, a sync each": Load("updates", 1_000, 1),
}


def _apply(args: argparse.Namespace, scratch: Path, load: Load) -> tuple[float, float]:
    """On fresh stores. Returns the requests and the bytes per second."""
    requests = max(load.requests // args.shrink, 10)
    with ExitStack() as stack:
        uris = []
        for member in range(MEMBERS):
            (folder := scratch / str(member)).mkdir(exist_ok=True)
            server = Varve(Rig(args.varve, folder, VOLUME_BYTES))
            uris.append(stack.enter_context(server.serving()).uri)
        program = args.varve.with_name("varve-bench-cache")
        for _ in range(load.runs):
            printed = run(program, load.kind, str(requests), str(load.sync_every), *uris)
    seconds, size = printed.split()
    return requests / float(seconds), int(size) / float(seconds)


def _measure(args: argparse.Namespace, scratch: Path) -> None:
    turns = [{name: _apply(args, scratch, load) for name, load in LOADS.items()}
             for _ in range(args.repeats)]
    medians = {name: statistics.median_low(turn[name] for turn in turns) for name in LOADS}
    rows = [["load", "per second", "MiB/s", "beside write and flush"]]
    for name, (rate, byte_rate) in medians.items():
        ratio = rate / medians[BASELINE][0] if name.startswith("updates") else None
        rows.append([name, number(rate), number(byte_rate / MIB), number(ratio, "x")])
    print(table(rows, text_columns=1))
    if args.json:
        args.json.write_text(json.dumps(turns, indent=1) + "\n")


def main() -> None:
    parser = make_parser("bench/run cache", __doc__)
    parser.add_argument("--repeats", type=count, default=3, metavar="N",
                        help="turns of each load (3)")
    parser.add_argument("--shrink", type=count, default=1, metavar="N",
                        help="divide the number of requests by this (1)")
    run_in_scratch(parser.parse_args(), _measure)


if __name__ == "__main__":
    main()
