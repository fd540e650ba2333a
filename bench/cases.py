"""The command line and the rig of benchmarks that consist of named cases."""

import argparse
import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from bench.options import MIB, count, make_parser, names_of, run_in_scratch
from bench.servers import SERVERS, SETTINGS, Rig, Server, Varve
from bench.tables import number
from bench.workloads import busy_side, run_fio

GIB = 1024 * MIB
BLOCK = 4096
SCATTERED = ("--bs=4k", "--norandommap", "--randrepeat=0", "--random_generator=tausworthe64")
PEERS = [(name, kind) for name in ("qcow2", "raw", "nbdkit-file") for kind in SERVERS[name]]

Figure = tuple[str, float, str]
"""What was measured, its value and its unit."""


@dataclass(frozen=True)
class Scale:
    rig: Rig
    seconds: int
    shrink: int
    """Divides every count and size, for a quick look."""

    def size(self, full_bytes: int) -> int:
        return max(full_bytes // self.shrink // MIB, 1) * MIB

    def rig_for(self, volume_bytes: int, store_bytes: int, setting: str = "direct",
                folder: str = "") -> Rig:
        """Servers that run at the same time need a folder each."""
        (self.rig.folder / folder).mkdir(exist_ok=True)
        return replace(self.rig, volume_bytes=self.size(volume_bytes), setting=SETTINGS[setting],
                       store_bytes=self.size(store_bytes), folder=self.rig.folder / folder)

    def serve(self, volume_bytes: int, store_bytes: int, setting: str = "direct") -> Varve:
        return Varve(self.rig_for(volume_bytes, store_bytes, setting))

    def rate(self, server: Server, *flags: str, export: str = "disk") -> float:
        job = run_fio(server, *flags, "--time_based", f"--runtime={self.seconds}", export=export)
        return float(busy_side(job)["iops"])


def compared(name: str, ours: float, peer: str, theirs: float, unit: str) -> Iterator[Figure]:
    yield name, ours, unit
    yield f"  {peer}", theirs, unit
    yield "  ratio", ours / theirs, "x"


def against_peers(name: str, ours: float, peers: list[tuple[str, float]], unit: str,
                  lower_is_better: bool = False) -> Iterator[Figure]:
    """Compares with the best variant of qcow2, and with the best of all peers."""
    ranked = sorted(peers, key=lambda peer: peer[1], reverse=not lower_is_better)
    qcow2 = next(value for peer, value in ranked if peer == "qcow2")
    yield from compared(name, ours, "qcow2", qcow2, unit)
    yield f"  the best peer, {ranked[0][0]}", ranked[0][1], unit
    yield "  ratio", ours / ranked[0][1], "x"


def run_cases(name: str, description: str | None,
              cases: list[Callable[[Scale], Iterator[Figure]]]) -> None:
    known = {case.__name__: case for case in cases}

    def measure(args: argparse.Namespace, scratch: Path) -> None:
        scale = Scale(Rig(args.varve, scratch, volume_bytes=0), args.seconds, args.shrink)
        figures = []
        for case in args.cases:
            for what, value, unit in known[case](scale):
                print(f"{what}: {number(value)} {unit}", flush=True)
                figures.append({"case": case, "name": what.strip(), "value": value, "unit": unit})
        if args.json:
            args.json.write_text(json.dumps({"figures": figures}, indent=1) + "\n")

    parser = make_parser(name, description)
    parser.add_argument("--cases", type=names_of(known), default=list(known), metavar="LIST",
                        help=f"all, or some of: {', '.join(known)} (all)")
    parser.add_argument("--seconds", type=count, default=5, metavar="N",
                        help="length of a timed workload (5)")
    parser.add_argument("--shrink", type=count, default=1, metavar="N",
                        help="divide counts and sizes by this, for a quick look (1)")
    run_in_scratch(parser.parse_args(), measure)
