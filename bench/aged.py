"""Measures nearly full stores, scattered data and repeated reads, beside other servers."""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from statistics import median

from bench.cases import GIB, PEERS, SCATTERED, Figure, Scale, against_peers, compared, run_cases
from bench.options import MIB
from bench.postgres import pgbench
from bench.programs import storage_bytes_read, storage_bytes_written
from bench.servers import Server, Varve
from bench.workloads import FILL, apply, run_fio

OVERWRITES = ("--rw=randwrite", *SCATTERED, "--iodepth=32")
SKEW = "--random_distribution=zoned:90/10:10/90"
CLONES = 20
STEADY_SCANS = 5
QUIET_SECONDS = 3


@dataclass(frozen=True)
class Overwriting:
    rate: float
    p99_milliseconds: float
    bytes_per_byte: float


def _overwrite(scale: Scale, server: Server, ageing_bytes: int, *flags: str) -> Overwriting:
    with server.serving():
        apply(FILL, server, scale.seconds)
        if ageing_bytes:
            run_fio(server, *OVERWRITES, *flags, f"--io_size={scale.size(ageing_bytes)}")
        before = storage_bytes_written(server.process.pid)
        side = run_fio(server, *OVERWRITES, *flags, "--time_based", "--end_fsync=1",
                       f"--runtime={2 * scale.seconds}")["write"]
        written = storage_bytes_written(server.process.pid) - before
    return Overwriting(side["iops"], side["clat_ns"]["percentile"]["99.000000"] / 1e6,
                       written / side["io_bytes"])


def _when_full(scale: Scale, percent: int, what: str, *flags: str) -> Iterator[Figure]:
    rig = scale.rig_for(4 * GIB * percent // 100, 4 * GIB, "incompressible")
    ours = _overwrite(scale, Varve(rig), 3 * GIB, *flags)
    # The peers write in place, so overwrites do not age them.
    peers = [(name, _overwrite(scale, kind(rig), 0, *flags)) for name, kind in PEERS]
    yield from against_peers(f"{what} at {percent}% full", ours.rate,
                             [(name, peer.rate) for name, peer in peers], "/s")
    yield from against_peers("their p99", ours.p99_milliseconds,
                             [(name, peer.p99_milliseconds) for name, peer in peers], "ms",
                             lower_is_better=True)
    yield "their bytes written per byte", ours.bytes_per_byte, "B/B"


def full(scale: Scale) -> Iterator[Figure]:
    return _when_full(scale, 80, "random overwrites")


def fuller(scale: Scale) -> Iterator[Figure]:
    return _when_full(scale, 88, "random overwrites")


def skewed(scale: Scale) -> Iterator[Figure]:
    return _when_full(scale, 80, "skewed overwrites", SKEW)


def _scan_rate(server: Server) -> float:
    return float(run_fio(server, "--rw=read", "--bs=128k", "--iodepth=1")["read"]["iops"])


def _steady_scan_rate(server: Server) -> float:
    return median(_scan_rate(server) for _ in range(STEADY_SCANS))


def _wait_until_at_rest(server: Server) -> float:
    """Returns for how many seconds the server went on writing."""
    began = last_write = time.monotonic()
    written = storage_bytes_written(server.process.pid)
    while time.monotonic() < last_write + QUIET_SECONDS:
        time.sleep(0.1)
        if written != (written := storage_bytes_written(server.process.pid)):
            last_write = time.monotonic()
    return last_write - began


def _scan_after_ageing(scale: Scale, server: Server) -> tuple[float, float]:
    """The rates on the fresh volume, and after it has been overwritten in random order."""
    apply(FILL, server, scale.seconds)
    fresh = _steady_scan_rate(server)
    run_fio(server, "--rw=randwrite", "--bs=4k", "--iodepth=32", "--end_fsync=1")
    return fresh, _scan_rate(server)


def scan(scale: Scale) -> Iterator[Figure]:
    rig = scale.rig_for(512 * MIB, 2 * GIB)
    peers = []
    for name, kind in PEERS:
        with kind(rig).serving() as peer:
            peers.append((name, _scan_after_ageing(scale, peer)[1]))
    with Varve(rig).serving() as server:
        fresh, aged = _scan_after_ageing(scale, server)
        yield from against_peers("scan of an aged volume", aged, peers, "/s")
        yield "tidying it", _wait_until_at_rest(server), "s"
        yield from compared("the scan afterwards", _steady_scan_rate(server), "fresh", fresh, "/s")


def hot(scale: Scale) -> Iterator[Figure]:
    def rate(kind: type[Server]) -> float:
        with kind(scale.rig_for(32 * MIB, GIB)).serving() as server:
            apply(FILL, server, scale.seconds)
            return scale.rate(server, "--rw=randread", *SCATTERED, "--ramp_time=1")

    return against_peers("hot reads at depth 1", rate(Varve),
                         [(name, rate(kind)) for name, kind in PEERS], "/s")


def clones(scale: Scale) -> Iterator[Figure]:
    server = scale.serve(64 * MIB, GIB, "incompressible")
    names = [f"clone{number}" for number in range(CLONES)]

    def read(name: str) -> None:
        run_fio(server, "--rw=read", "--bs=128k", export=name)

    with server.serving():
        apply(FILL, server, scale.seconds)
        server.snapshot()
        for name in names:
            server.manage("clone", "disk@1", name)
        for what, at_once in (("in turn", 1), ("at once", CLONES)):
            server.restart()
            before = storage_bytes_read(server.process.pid)
            with ThreadPoolExecutor(at_once) as pool:
                list(pool.map(read, names))
            read_bytes = storage_bytes_read(server.process.pid) - before
            yield (f"device reads of an origin that {CLONES} clones read {what}",
                   read_bytes / server.rig.volume_bytes, "times")


if __name__ == "__main__":
    run_cases("bench/run aged", __doc__, [full, fuller, skewed, scan, hot, clones, pgbench])
