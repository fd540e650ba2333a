#!/usr/bin/python3
"""Fails on an include that the layout in docs/architecture.md forbids.

    scripts/check_layout.py [ROOT]    ROOT is this repository by default
"""

import graphlib
import os
import re
import sys
from pathlib import Path
from typing import Iterator, NamedTuple

SHARED = ("iouring/", "store/api/", "store/chunk/", "nbd/protocol/")
PRODUCT = ("iouring/", "store/", "nbd/")
# What each part of the tree may include besides itself.
MAY_INCLUDE = {
    "iouring/": (),
    "store/": ("iouring/",),
    "nbd/protocol/": SHARED,
    "nbd/client/": SHARED,
    "nbd/server/": SHARED + ("store/",),
    "nbd/tools/": PRODUCT,
    "bench/": PRODUCT,
    "packaging/": PRODUCT,
    "tests/": PRODUCT,
    "examples/": ("nbd/client/include/",),
}
INCLUDE_FOLDERS = ("", "nbd/client/include")
INCLUDE = re.compile(r'\s*#\s*include\s*["<]([^">]+)[">]')


class Include(NamedTuple):
    source: str
    line: int
    header: str

    def __str__(self) -> str:
        return f"{self.source}:{self.line}: includes {self.header}"


def find_sources(root: Path) -> list[str]:
    tops = {part.split("/")[0] for part in MAY_INCLUDE}
    return sorted(str(path.relative_to(root)) for top in tops for path in (root / top).rglob("*")
                  if path.suffix in (".c", ".cpp", ".h"))


def find_includes(root: Path, source: str) -> Iterator[Include]:
    """Leaves out the system's headers."""
    text = (root / source).read_text(encoding="utf-8", errors="replace")
    for number, line in enumerate(text.split("\n"), 1):
        if match := INCLUDE.match(line):
            for folder in (os.path.dirname(source), *INCLUDE_FOLDERS):
                header = os.path.normpath(os.path.join(folder, match[1]))
                if (root / header).is_file():
                    yield Include(source, number, header)
                    break


def check_parts(root: Path, source: str) -> Iterator[str]:
    part = next((part for part in MAY_INCLUDE if source.startswith(part)), None)
    if part is None:
        yield f"{source}: is in none of {', '.join(MAY_INCLUDE)}"
        return
    allowed = sorted({part, *MAY_INCLUDE[part]})
    for include in find_includes(root, source):
        if not include.header.startswith(tuple(allowed)):
            yield f"{include}, but {part} may include only {', '.join(allowed)}"


def check_cycles(root: Path, sources: list[str]) -> Iterator[str]:
    """Reports one cycle, with an include for each of its steps."""
    uses: dict[str, dict[str, Include]] = {}
    for source in sources:
        for include in find_includes(root, source):
            user, used = os.path.dirname(source), os.path.dirname(include.header)
            if user != used:
                uses.setdefault(user, {}).setdefault(used, include)
    try:
        graphlib.TopologicalSorter(uses).prepare()
    except graphlib.CycleError as error:
        cycle: list[str] = error.args[1][::-1]
        yield f"these folders include each other: {' -> '.join(cycle)}"
        yield from (str(uses[user][used]) for user, used in zip(cycle, cycle[1:]))


def main(arguments: list[str]) -> int:
    root = Path(arguments[0]) if arguments else Path(__file__).resolve().parent.parent
    sources = find_sources(root)
    if len(arguments) > 1 or not sources:
        print("usage: check_layout.py [ROOT], where ROOT holds the sources", file=sys.stderr)
        return 2
    faults = [fault for source in sources for fault in check_parts(root, source)]
    faults += check_cycles(root, sources)
    for fault in faults:
        print(fault, file=sys.stderr)
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
