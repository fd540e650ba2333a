"""Measures how Varve holds up as snapshots, volumes and garbage grow. Needs 30 GiB of disk."""

import argparse
import json
from pathlib import Path

from bench.options import count, make_parser, names_of, run_in_scratch
from bench.scale_cases import CASES, Scale
from bench.servers import Rig
from bench.tables import number


def _measure(args: argparse.Namespace, scratch: Path) -> None:
    scale = Scale(Rig(args.varve, scratch, volume_bytes=0), args.seconds, args.shrink)
    figures = []
    for case in args.cases:
        for name, value, unit in CASES[case](scale):
            print(f"{name}: {number(value)} {unit}", flush=True)
            figures.append({"case": case, "name": name, "value": value, "unit": unit})
    if args.json:
        args.json.write_text(json.dumps({"figures": figures}, indent=1) + "\n")


def main() -> None:
    parser = make_parser("bench/run scale", __doc__)
    parser.add_argument("--cases", type=names_of(CASES), default=list(CASES), metavar="LIST",
                        help=f"all, or some of: {', '.join(CASES)} (all)")
    parser.add_argument("--seconds", type=count, default=5, metavar="N",
                        help="length of a timed workload (5)")
    parser.add_argument("--shrink", type=count, default=1, metavar="N",
                        help="divide counts and sizes by this, for a quick look (1)")
    run_in_scratch(parser.parse_args(), _measure)


if __name__ == "__main__":
    main()
