"""Measures a store that many share: I/O limits, the cost of settings, and a thousand volumes."""

import resource
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing

from bench.cases import BLOCK, GIB, SCATTERED, Figure, Scale, run_cases
from bench.connection import READ, Connection, Control, request
from bench.options import MIB
from bench.programs import peak_memory_bytes
from bench.workloads import FILL, apply

LIMIT_SECONDS = 5
SOCKETS_PER_VOLUME = 4
WATCH_BYTES = 512
_RANDOM_WRITES = ("--rw=randwrite", *SCATTERED, "--iodepth=32")
_RANDOM_READS = ("--rw=randread", *SCATTERED, "--iodepth=32")


def limits(scale: Scale) -> Iterator[Figure]:
    timed = Scale(scale.rig, LIMIT_SECONDS, scale.shrink)
    with scale.serve(GIB, 4 * GIB).serving() as server, closing(Control(server.socket)) as control:
        apply(FILL, server, scale.seconds)
        for iops in (100, 10_000):
            control.call("set", name="disk", limit_iops=iops)
            yield f"writes under a limit of {iops:,}", timed.rate(server, *_RANDOM_WRITES), "/s"
        for mib in (4, 100):
            control.call("set", name="disk", limit_iops=0, limit_bytes_per_second=mib * MIB)
            rate = timed.rate(server, "--rw=read", "--bs=1M", "--iodepth=1")
            yield f"reads under a limit of {mib} MiB/s", rate, "MiB/s"


def settings(scale: Scale) -> Iterator[Figure]:
    every: dict[str, object] = {
        "reserve_bytes": 0, "reserve_full": True, "quota_bytes": 8 * GIB, "exclusive": True,
        "limit_iops": 10**9, "limit_bytes_per_second": 1024 * GIB}
    none: dict[str, object] = {"exclusive": False}
    for name, fields in (("no setting", none), ("every setting", every)):
        with (scale.serve(GIB, 4 * GIB).serving() as server,
              closing(Control(server.socket)) as control):
            control.call("set", name="disk", **fields)
            apply(FILL, server, scale.seconds)
            yield f"random writes, {name}", scale.rate(server, *_RANDOM_WRITES), "/s"


def _milliseconds(run: Callable[[], object]) -> float:
    times = []
    for _ in range(5):
        began = time.monotonic()
        run()
        times.append((time.monotonic() - began) * 1e3)
    return statistics.median(times)


def thousand(scale: Scale) -> Iterator[Figure]:
    """Each volume has the connections of an attached device: four for data, and a watch."""
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    names = [f"volume{number}" for number in range(1000 // scale.shrink)]
    varve = scale.serve(GIB, 8 * GIB)
    with varve.serving() as server, ExitStack() as stack:
        def connect(export: str) -> Connection:
            return stack.enter_context(closing(Connection(server.socket, export)))

        control = stack.enter_context(closing(Control(server.socket)))
        for name in names:
            control.call("create", volume=name, size_bytes=GIB)
        apply(FILL, server, scale.seconds)
        yield "random writes alone", scale.rate(server, *_RANDOM_WRITES), "/s"
        yield "random reads alone", scale.rate(server, *_RANDOM_READS), "/s"
        began = time.monotonic()
        sockets = [connect(name) for name in names for _ in range(SOCKETS_PER_VOLUME)]
        for name in names:
            watch = connect(f"+watch/{name}")
            watch.read(0, WATCH_BYTES)
            watch.socket.sendall(request(READ, WATCH_BYTES, WATCH_BYTES))
        count = len(sockets) + len(names)
        yield f"open {count:,} connections", time.monotonic() - began, "s"

        data = bytes(range(256)) * (4 * BLOCK // 256)
        for number, socket in enumerate(sockets):
            socket.write(number * len(data), data)
            socket.read(number * len(data), len(data))
        yield "random writes beside them", scale.rate(server, *_RANDOM_WRITES), "/s"
        yield "random reads beside them", scale.rate(server, *_RANDOM_READS), "/s"
        yield "varve commit", _milliseconds(lambda: varve.manage("commit", names[0])), "ms"
        yield "varve stat of a volume", _milliseconds(lambda: varve.manage("stat", names[0])), "ms"
        yield "varve list", _milliseconds(lambda: varve.manage("list")), "ms"
        yield "peak memory", peak_memory_bytes(server.process.pid) / MIB, "MiB"
        yield "restart with them open", server.restart(), "s"


if __name__ == "__main__":
    run_cases("bench/run tenants", __doc__, [limits, settings, thousand])
