"""Measures how Varve holds up as snapshots, volumes and garbage grow. Needs 30 GiB of disk."""

import random
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing
from typing import Any

from bench.cases import BLOCK, GIB, SCATTERED, Figure, Scale, run_cases
from bench.connection import Connection, Control
from bench.options import MIB
from bench.programs import cpu_seconds, peak_memory_bytes, storage_bytes_written
from bench.servers import Server
from bench.workloads import FILL, apply, fio_in_background, run_fio

TIB = 1024 * GIB
WRITES_PER_SNAPSHOT = 16
SETTLING_SECONDS = 5
_RANDOM = (*SCATTERED, "--iodepth=32")


def _load(server: Server, mix: str) -> AbstractContextManager[dict[str, Any]]:
    return fio_in_background(server, f"--rw={mix}", *_RANDOM)


def _rate(scale: Scale, server: Server, side: str, export: str = "disk") -> float:
    return scale.rate(server, f"--rw=rand{side}", *_RANDOM, export=export)


def _commit_milliseconds(control: Control, prepare: Callable[[], object]) -> float:
    """The median of 101 commits. Each drops the one before, so the count of snapshots stays."""
    times = []
    for turn in range(101):
        prepare()
        began = time.monotonic()
        epoch = control.call("commit", name="disk")["epoch"]
        times.append((time.monotonic() - began) * 1e3)
        if turn > 0:
            control.call("drop", snapshot=f"disk@{epoch - 1}")
    return statistics.median(times)


def _command_milliseconds(control: Control) -> dict[str, float]:
    """The medians of 21 runs of each command that moves no data. They leave things as they were."""
    times: dict[str, list[float]] = {}

    def timed(command: str, **fields: object) -> None:
        began = time.monotonic()
        control.call(command, **fields)
        times.setdefault(command, []).append((time.monotonic() - began) * 1e3)

    control.call("clone", snapshot="disk@1", volume="twin")
    for _ in range(21):
        control.call("stat")
        timed("rename", volume="disk", new_name="other")
        timed("rename", volume="other", new_name="disk")
        timed("label", snapshot="disk@2", label="label")
        timed("protect", snapshot="disk@2")
        timed("protect", snapshot="disk@2", off=True)
        timed("reset", volume="twin", **{"from": "disk@3"})
        timed("drop", snapshot="disk@4", through="8", dry_run=True)
    control.call("remove", volume="twin")
    return {command: statistics.median(samples) for command, samples in times.items()}


def _opening(server: Server, what: str, seconds: int) -> Iterator[Figure]:
    yield f"open {what}, clean", server.restart(), "s"
    worst = 0.0
    for load_seconds in (1, (1 + seconds) / 2, seconds):
        with _load(server, "randwrite"):
            time.sleep(load_seconds)
            server.process.kill()
            server.process.wait()
        worst = max(worst, server.restart())
    yield f"open {what}, after kill -9 under load, worst of 3", worst, "s"


def _with_snapshots(scale: Scale, count: int) -> Iterator[Figure]:
    chance = random.Random(1)
    with scale.serve(GIB, 8 * GIB).serving() as server:
        apply(FILL, server, scale.seconds)
        with (closing(Connection(server.socket, "disk")) as disk,
              closing(Control(server.socket)) as control):
            def write_some() -> None:
                for _ in range(WRITES_PER_SNAPSHOT):
                    disk.write(chance.randrange(server.rig.volume_bytes // BLOCK) * BLOCK,
                               chance.randbytes(BLOCK // 2).ljust(BLOCK, b"\0"))

            for _ in range(count):
                write_some()
                control.call("commit", name="disk")
            yield f"commit, {count:,} snapshots", _commit_milliseconds(control, write_some), "ms"
            for command, median in _command_milliseconds(control).items():
                yield f"{command}, {count:,} snapshots", median, "ms"
        for name, side, export in (("read the oldest", "read", "disk@1"),
                                   ("read live", "read", "disk"), ("write live", "write", "disk")):
            yield f"{name}, {count:,} snapshots", _rate(scale, server, side, export), "/s"
        if count > 10:
            yield from _opening(server, f"{count:,} snapshots", scale.seconds)


def snapshots(scale: Scale) -> Iterator[Figure]:
    yield from _with_snapshots(scale, 10)
    yield from _with_snapshots(scale, 10_000 // scale.shrink)


def commit(scale: Scale) -> Iterator[Figure]:
    for name, size in (("1 GiB", GIB), ("1 TiB", TIB)):
        with (scale.serve(size, 64 * GIB).serving() as server, _load(server, "randwrite"),
              closing(Control(server.socket)) as control):
            median = _commit_milliseconds(control, lambda: time.sleep(scale.seconds / 100))
        yield f"commit under random writes, {name} volume", median, "ms"


def scattered(scale: Scale) -> Iterator[Figure]:
    with scale.serve(GIB, 4 * GIB).serving() as server:
        apply(FILL, server, scale.seconds)
        yield "random writes, 1 GiB volume", _rate(scale, server, "write"), "/s"
    writes = 10_000_000 // scale.shrink
    with scale.serve(TIB, 64 * GIB).serving() as server:
        job = run_fio(server, "--rw=randwrite", *_RANDOM, f"--io_size={writes * BLOCK}",
                      "--end_fsync=1")
        yield f"{writes:,} random writes, 1 TiB volume", job["write"]["iops"], "/s"
        yield "peak memory meanwhile", peak_memory_bytes(server.process.pid) / MIB, "MiB"
        with closing(Control(server.socket)) as control:
            stat = control.call("stat")
        yield "index afterwards, both copies", stat["index_bytes"] / MIB, "MiB"
        yield from _opening(server, f"{stat['used_bytes'] / GIB:.0f} GiB of them", scale.seconds)


def drop(scale: Scale) -> Iterator[Figure]:
    with (scale.serve(2 * GIB, 16 * GIB).serving() as server,
          closing(Control(server.socket)) as control):
        for _ in range(2):
            run_fio(server, "--rw=randwrite", "--bs=4k", "--iodepth=32")
            control.call("commit", name="disk")
        with _load(server, "randrw") as report:
            control.call("drop", snapshot="disk@1")
            while control.call("stat")["reclaiming"]:
                time.sleep(0.1)
            time.sleep(1)
        slowest = max(report[side]["lat_ns"]["max"] for side in ("read", "write"))
        extents = server.rig.volume_bytes // BLOCK
        yield f"slowest request while {extents:,} extents are dropped", slowest / 1e6, "ms"


def amplification(scale: Scale) -> Iterator[Figure]:
    with scale.serve(2 * GIB * 7 // 10, 2 * GIB, "incompressible").serving() as server:
        def bytes_per_byte(*flags: str) -> float:
            before = storage_bytes_written(server.process.pid)
            written = run_fio(server, *flags, "--end_fsync=1")["write"]["io_bytes"]
            return float((storage_bytes_written(server.process.pid) - before) / written)

        yield "written, sequential", bytes_per_byte("--rw=write", "--bs=1M", "--iodepth=8"), "B/B"
        volume = server.rig.volume_bytes
        bytes_per_byte("--rw=randwrite", *_RANDOM, f"--io_size={3 * volume}")
        yield ("written, sustained random at 70% full",
               bytes_per_byte("--rw=randwrite", *_RANDOM, f"--io_size={volume}"), "B/B")


def idle(scale: Scale) -> Iterator[Figure]:
    with scale.serve(GIB, 4 * GIB).serving() as server, closing(Connection(server.socket, "disk")):
        apply(FILL, server, scale.seconds)
        time.sleep(SETTLING_SECONDS)
        pid = server.process.pid
        cpu, written = cpu_seconds(pid), storage_bytes_written(pid)
        time.sleep(2 * scale.seconds)
        yield f"CPU in {2 * scale.seconds} s of idling", cpu_seconds(pid) - cpu, "s"
        yield "written meanwhile", storage_bytes_written(pid) - written, "B"


if __name__ == "__main__":
    run_cases("bench/run scale", __doc__,
              [snapshots, commit, scattered, drop, amplification, idle])
