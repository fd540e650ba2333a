"""Measures the bytes and the time of `varve send` after a little of a volume has changed."""

import argparse
import json
import random
import statistics
import time
from dataclasses import asdict, dataclass
from pathlib import Path

from bench.options import MIB, count, make_parser, run_in_scratch, size
from bench.programs import run
from bench.servers import Rig, Setting, TlsVarve, Varve
from bench.tables import number, table
from bench.workloads import make_tar

GROWTH = 4
PIECE_BYTES = (64 << 10, 4 << 10)


@dataclass(frozen=True)
class Sending:
    volume_bytes: int
    change: str
    logical_bytes: int
    stored_bytes: int
    wire_bytes: int
    loopback_bytes: int
    seconds: float


def _loopback_bytes() -> int:
    return int(Path("/sys/class/net/lo/statistics/rx_bytes").read_text())


class Pair:
    """A source with a volume full of real data, and an empty destination."""

    def __init__(self, source: Varve, destination: TlsVarve, data: bytes) -> None:
        self.source, self.data = source, data
        self.destination = destination.secure_uri()
        self.random = random.Random(1)

    def _stored_bytes(self) -> int:
        store = json.loads(run(self.source.rig.varve, "stat", self.source.image, "--json"))
        return int(store["used_bytes"] - store["index_bytes"])

    def _write(self, piece_bytes: int, total_bytes: int) -> None:
        volume, image = self.source.rig.volume_bytes, self.source.rig.folder / "change"
        with image.open("wb") as sparse:
            sparse.truncate(volume)
            slots = range(volume // piece_bytes)
            for slot in self.random.sample(slots, total_bytes // piece_bytes):
                start = self.random.randrange(len(self.data) - piece_bytes)
                sparse.seek(slot * piece_bytes)
                sparse.write(self.data[start:start + piece_bytes])
        run("nbdcopy", "--destination-is-zero", image, self.source.uri)
        image.unlink()

    def change_and_send(self, name: str, piece_bytes: int, total_bytes: int) -> Sending:
        before = self._stored_bytes()
        self._write(piece_bytes, total_bytes)
        self.source.snapshot_image()
        stored = self._stored_bytes() - before
        counted, began = _loopback_bytes(), time.monotonic()
        sent = json.loads(run(self.source.rig.varve, "send", self.source.image, "disk",
                              self.destination, "--json"))
        return Sending(self.source.rig.volume_bytes, name, sent["logical_bytes"], stored,
                       sent["wire_bytes"], _loopback_bytes() - counted, time.monotonic() - began)


def _measure_volume(args: argparse.Namespace, scratch: Path, volume: int) -> list[Sending]:
    for name in ("source", "destination"):
        (scratch / name).mkdir(exist_ok=True)
    source = Varve(Rig(args.varve, scratch / "source", volume))
    destination = TlsVarve(Rig(args.varve, scratch / "destination", volume, Setting(tcp=True)))
    with source.serving(), destination.serving():
        pair = Pair(source, destination, (scratch / "tar").read_bytes())
        sendings = [pair.change_and_send("all", MIB, volume)]
        for piece in PIECE_BYTES:
            for total in sorted({args.size // 100, volume // 100}):
                name = f"{100 * total / volume:.2g}% in {piece >> 10} KiB pieces"
                turns = [pair.change_and_send(name, piece, total) for _ in range(args.repeats)]
                median = statistics.median_low(turn.seconds for turn in turns)
                sendings.append(next(turn for turn in turns if turn.seconds == median))
    return sendings


def _measure(args: argparse.Namespace, scratch: Path) -> None:
    make_tar(scratch, args.size)
    sendings = [sending for volume in (args.size, GROWTH * args.size)
                for sending in _measure_volume(args, scratch, volume)]
    rows = [["volume", "changed", "logical MiB", "stored MiB", "wire/stored",
             "loopback/stored", "ms"]]
    rows += [[f"{one.volume_bytes // MIB} MiB", one.change, number(one.logical_bytes / MIB),
              number(one.stored_bytes / MIB), number(one.wire_bytes / one.stored_bytes, "x"),
              number(one.loopback_bytes / one.stored_bytes, "x"), number(1000 * one.seconds)]
             for one in sendings]
    print(table(rows, text_columns=2))
    if args.json:
        args.json.write_text(json.dumps([asdict(one) for one in sendings], indent=1) + "\n")


def main() -> None:
    parser = make_parser("bench/run send", __doc__)
    parser.add_argument("--size", type=size, default="256M",
                        help=f"of the smaller volume; the other is {GROWTH} times that (256M)")
    parser.add_argument("--repeats", type=count, default=3, metavar="N",
                        help="sends of each kind of change (3)")
    run_in_scratch(parser.parse_args(), _measure)


if __name__ == "__main__":
    main()
