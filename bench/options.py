"""What the benchmarks' command lines share."""

import argparse
import re
import signal
import sys
import tempfile
from collections.abc import Callable, Collection
from pathlib import Path

from bench.programs import BenchError

MIB = 1 << 20


def size(text: str) -> int:
    match = re.fullmatch(r"([1-9]\d*)([MGT])", text.upper())
    if not match:
        raise argparse.ArgumentTypeError(f"'{text}' is not a size such as 64M or 1G")
    return int(match[1]) * MIB << 10 * "MGT".index(match[2])


def count(text: str) -> int:
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"'{text}' is not a whole number above zero")
    return int(text)


def names_of(known: Collection[str]) -> Callable[[str], list[str]]:
    """Parses `all` or a list with commas. The result keeps the order of `known`."""

    def parse(text: str) -> list[str]:
        chosen = set(known if text == "all" else text.split(","))
        for name in chosen.difference(known):
            raise argparse.ArgumentTypeError(f"'{name}' is not one of: all, {', '.join(known)}")
        return [name for name in known if name in chosen]

    return parse


def make_parser(name: str, description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(name, description=description)
    parser.add_argument("--varve", type=Path, default=Path(__file__).parents[1] / "build/varve",
                        metavar="PROGRAM", help="measure this program instead of building one")
    parser.add_argument("--dir", type=Path, default=Path("/var/tmp"),
                        help="a folder on the disk to measure (%(default)s)")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the results here")
    return parser


def run_in_scratch(args: argparse.Namespace,
                   main: Callable[[argparse.Namespace, Path], None]) -> None:
    """Runs `main` with a folder that is removed, and its servers stopped, however it ends."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with tempfile.TemporaryDirectory(prefix="varve-bench-", dir=args.dir) as scratch:
            main(args, Path(scratch).resolve())
    except (BenchError, OSError) as error:
        sys.exit(f"bench: {error}")
    except KeyboardInterrupt:
        sys.exit("bench: interrupted")
