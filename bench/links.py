"""Times an import and the C library over three links, with each fixed mode and with none named."""

import argparse
import json
import statistics
import time
from pathlib import Path

from bench.options import MIB, count, make_parser, names_of, run_in_scratch, size
from bench.programs import run
from bench.relay import relay_to
from bench.servers import Rig, Varve
from bench.tables import number, table
from bench.workloads import TAR_BYTES, make_tar

# In bytes per second. Without a rate there is no relay.
LINKS = {"unix": None, "1gbit": 125_000_000, "100mbit": 12_500_000}
CLIENTS = ["import", "library"]
MODES = ["auto", "none", "lz4", "lz4hc", "zstd:1", "zstd:3", "zstd:6", "zstd:9", "zstd:12"]


def _time_one(args: argparse.Namespace, tar: Path, client: str, link: str, mode: str) -> float:
    with Varve(Rig(args.varve, tar.parent, tar.stat().st_size)).serving() as server:
        run(args.varve, "set", server.image, "disk", "--compress", mode)
        with relay_to(server.socket, LINKS[link]) as relay:
            uri = f"nbd+unix:///?socket={relay.path if LINKS[link] else server.socket}"
            began = time.monotonic()
            if client == "import":
                run(args.varve, "import", uri, "disk", tar, "--raw")
            else:
                run(args.varve.with_name("varve-bench-copy"), tar, uri, "disk")
            return time.monotonic() - began


def _measure(args: argparse.Namespace, folder: Path) -> None:
    make_tar(folder, args.size)
    tar = folder / "tar"
    rows = [[f"seconds for {tar.stat().st_size // MIB} MiB", *args.modes, "auto / best"]]
    results = {}
    for link in args.links:
        for client in args.clients:
            turns = [{mode: _time_one(args, tar, client, link, mode) for mode in args.modes}
                     for _ in range(args.repeats)]
            times = {mode: statistics.median(turn[mode] for turn in turns) for mode in args.modes}
            fixed = [seconds for mode, seconds in times.items() if mode != "auto"]
            ratio = times["auto"] / min(fixed) if fixed and "auto" in times else None
            results[f"{client}, {link}"] = turns
            rows.append([f"{client}, {link}", *map(number, times.values()), number(ratio, "x")])
    print(table(rows, text_columns=1))
    if args.json:
        args.json.write_text(json.dumps(results, indent=1) + "\n")


def main() -> None:
    parser = make_parser("bench/run links", __doc__)
    parser.add_argument("--size", type=size, default=TAR_BYTES, help="of the tar, at most 384M")
    parser.add_argument("--repeats", type=count, default=3, metavar="N", help="turns of each (3)")
    for name, known in ("links", list(LINKS)), ("clients", CLIENTS), ("modes", MODES):
        parser.add_argument(f"--{name}", type=names_of(known), default="all",
                            help=f"some of {', '.join(known)}")
    run_in_scratch(parser.parse_args(), _measure)


if __name__ == "__main__":
    main()
