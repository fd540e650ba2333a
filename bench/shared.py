"""Measures clients beside each other, and beside the server's background work."""

import subprocess
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

from bench.cases import GIB, PEERS, SCATTERED, Figure, Scale, against_peers, compared, run_cases
from bench.connection import Control
from bench.options import MIB
from bench.programs import BenchError, cpu_seconds, run
from bench.servers import Server, TlsVarve, Varve
from bench.workloads import busy_side, fio_in_background, run_fio

LIGHT_BYTES = 256 * MIB
LIGHT_CLIENTS = {"reads": ("--rw=randread", *SCATTERED, "--iodepth=1"),
                 "synced writes": ("--rw=randwrite", *SCATTERED, "--iodepth=1", "--fsync=1")}
SEQUENTIAL = ("--rw=write", "--bs=1M", "--iodepth=32")
OVERWRITES = ("--rw=randwrite", *SCATTERED, "--iodepth=32")
EQUAL_CLIENTS = 8


def _fill(server: Server, export: str = "disk") -> None:
    run_fio(server, *SEQUENTIAL, "--end_fsync=1", export=export)


def _add_volume(server: Varve, name: str, size: int) -> None:
    server.manage("create", name, "--size", str(size))


def _beside_writer(scale: Scale, server: Server, flags: tuple[str, ...], writer: Server,
                   export: str, connections: int = 1) -> tuple[float, float]:
    """The rate of a light client, and that of the bulk writer in the same seconds."""
    with ThreadPoolExecutor(1) as pool:
        bulk = pool.submit(scale.rate, writer, *SEQUENTIAL, f"--numjobs={connections}", "--thread",
                           "--ramp_time=1", export=export)
        return scale.rate(server, *flags, "--ramp_time=1"), bulk.result()


def bulk(scale: Scale) -> Iterator[Figure]:
    peers: dict[str, list[tuple[str, float, float]]] = {name: [] for name in LIGHT_CLIENTS}
    for peer, kind in PEERS:
        with (kind(scale.rig_for(LIGHT_BYTES, 0, "incompressible")).serving() as light,
              kind(scale.rig_for(2 * GIB, 0, "incompressible", "bulk")).serving() as writer):
            _fill(light)
            for name, flags in LIGHT_CLIENTS.items():
                peers[name].append((peer, *_beside_writer(scale, light, flags, writer, "disk")))
    server = scale.serve(LIGHT_BYTES, 12 * GIB, "incompressible")
    with server.serving():
        _fill(server)
        _add_volume(server, "bulk", scale.size(2 * GIB))
        for name, flags in LIGHT_CLIENTS.items():
            ours, bulk_rate = _beside_writer(scale, server, flags, server, "bulk")
            yield from against_peers(f"{name} beside a bulk writer", ours,
                                     [(peer, rate) for peer, rate, _ in peers[name]], "/s")
            yield from against_peers("the bulk writer meanwhile", bulk_rate,
                                     [(peer, rate) for peer, _, rate in peers[name]], "MiB/s")


def connections(scale: Scale) -> Iterator[Figure]:
    server = scale.serve(LIGHT_BYTES, 12 * GIB, "incompressible")
    with server.serving():
        _fill(server)
        for name, flags in LIGHT_CLIENTS.items():
            yield f"{name} alone", scale.rate(server, *flags), "/s"
            for count in (1, 16):
                yield (f"  beside a bulk writer on the same volume, connections: {count}",
                       _beside_writer(scale, server, flags, server, "disk", count)[0], "/s")
        one, many = _beside_writer(scale, server, SEQUENTIAL, server, "disk", 16)
        yield from compared("a bulk writer with one connection", one, "its rival with 16", many,
                            "MiB/s")


def _beside_work(scale: Scale, server: Varve, what: str, prepare: Callable[[], object],
                 work: Callable[[], object]) -> Iterator[Figure]:
    """Each light client runs for as long as `work` does, and its requests are counted."""
    for name, flags in LIGHT_CLIENTS.items():
        prepare()
        with (closing(Control(server.socket)) as control, fio_in_background(server, *flags)):
            def rate_during(action: Callable[[], object]) -> tuple[float, float]:
                before, began = control.count_requests("disk"), time.monotonic()
                action()
                seconds = time.monotonic() - began
                return (control.count_requests("disk") - before) / seconds, seconds

            alone, _ = rate_during(lambda: time.sleep(scale.seconds / 2))
            beside, seconds = rate_during(work)
        yield from compared(f"{name} beside {what}", beside, "alone", alone, "/s")
        yield "  the work took", seconds, "s"


@contextmanager
def _with_other_volume(scale: Scale, size: int, store_bytes: int) -> Iterator[Varve]:
    server = scale.serve(LIGHT_BYTES, store_bytes, "incompressible")
    with server.serving():
        _fill(server)
        _add_volume(server, "other", scale.size(size))
        _fill(server, "other")
        yield server


def background(scale: Scale) -> Iterator[Figure]:
    second = scale.rig.folder / "second"
    with _with_other_volume(scale, GIB, 8 * GIB) as server:
        def new_destination() -> None:
            second.unlink(missing_ok=True)
            run(scale.rig.varve, "format", second, "--size", str(scale.size(4 * GIB)))

        def detach() -> None:
            subprocess.run([scale.rig.varve, "mirror", "detach", server.image, second],
                           capture_output=True)
            second.unlink(missing_ok=True)

        server.manage("commit", "other")
        yield from _beside_work(scale, server, "a scrub", lambda: None,
                                lambda: server.manage("scrub"))
        yield from _beside_work(scale, server, "a send", new_destination,
                                lambda: server.manage("send", "other", second))
        yield from _beside_work(scale, server, "a resync", detach,
                                lambda: server.manage("mirror attach", second))


def drop(scale: Scale) -> Iterator[Figure]:
    with _with_other_volume(scale, GIB, 16 * GIB) as server:
        def overwrite_twice() -> None:
            for label in (("--label", "old"), ()):
                run_fio(server, "--rw=randwrite", "--bs=4k", "--iodepth=32", export="other")
                server.manage("commit", "other", *label)
            server.manage("stat", "other")  # It waits for what is left to do.

        def drop_and_wait() -> None:
            with closing(Control(server.socket)) as control:
                control.call("drop", snapshot="other@old")
                while control.call("stat")["reclaiming"]:
                    time.sleep(0.05)

        yield from _beside_work(scale, server, "a large drop", overwrite_twice, drop_and_wait)


def cleaner(scale: Scale) -> Iterator[Figure]:
    with _with_other_volume(scale, 3276 * MIB - LIGHT_BYTES, 4 * GIB) as server:
        alone = {name: scale.rate(server, *flags) for name, flags in LIGHT_CLIENTS.items()}
        run_fio(server, *OVERWRITES, f"--io_size={scale.size(GIB)}", export="other")
        for name, flags in LIGHT_CLIENTS.items():
            with fio_in_background(server, *OVERWRITES, export="other") as report:
                beside = scale.rate(server, *flags)
            yield from compared(f"{name} beside overwrites and the cleaner", beside, "alone",
                                alone[name], "/s")
            yield "  the overwrites meanwhile", busy_side(report)["iops"], "/s"


def equal(scale: Scale) -> Iterator[Figure]:
    server = scale.serve(LIGHT_BYTES, 12 * GIB)
    volumes = ["disk", *(f"disk{number}" for number in range(1, EQUAL_CLIENTS))]

    def rate(export: str, flags: tuple[str, ...]) -> float:
        return scale.rate(server, *flags, "--ramp_time=1", export=export)

    with server.serving(), ThreadPoolExecutor(EQUAL_CLIENTS) as pool:
        for name in volumes[1:]:
            _add_volume(server, name, server.rig.volume_bytes)
        for name in volumes:
            _fill(server, name)
        loads: dict[str, tuple[str, ...]] = {
            "bulk writes": SEQUENTIAL, "random writes": OVERWRITES,
            "random reads": ("--rw=randread", *SCATTERED, "--iodepth=32"),
            "synced writes": LIGHT_CLIENTS["synced writes"]}
        for what, flags in loads.items():
            clients = [pool.submit(rate, name, flags) for name in volumes]
            rates = [client.result() for client in clients]
            yield from compared(f"the slowest of eight clients, {what}", min(rates), "the fastest",
                                max(rates), "/s")


def tls(scale: Scale) -> Iterator[Figure]:
    server = TlsVarve(scale.rig_for(GIB, 4 * GIB, "tcp"))
    image = scale.rig.folder / "noise"
    run("dd", "if=/dev/urandom", f"of={image}", "bs=1M", f"count={server.rig.volume_bytes // MIB}")
    with server.serving():
        pid, uri = server.process.pid, server.secure_uri("disk")
        for what, ends in (("writes", (str(image), uri)), ("reads", (uri, "null:"))):
            loop, whole = cpu_seconds(pid, main_thread_only=True), cpu_seconds(pid)
            began = time.monotonic()
            run("nbdcopy", "--connections=1", "--request-size=1048576", *ends)
            seconds = time.monotonic() - began
            loop, whole = cpu_seconds(pid, main_thread_only=True) - loop, cpu_seconds(pid) - whole
            if whole == 0:
                raise BenchError("the volume is too small to measure the server's time")
            yield f"bulk {what} over TLS", server.rig.volume_bytes / MIB / seconds, "MiB/s"
            yield "  the loop's share of the server's CPU time", 100 * loop / whole, "%"
    image.unlink()


if __name__ == "__main__":
    run_cases("bench/run shared", __doc__,
              [bulk, connections, background, drop, cleaner, equal, tls])
