"""The workloads, and the clients that apply them."""

import json
import math
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path
from typing import Any

from bench.options import MIB
from bench.programs import run
from bench.servers import Server


class Start(Enum):
    """What a workload expects to find on the image."""

    EMPTY = auto()
    FILLED = auto()
    SNAPSHOTTED = auto()


@dataclass(frozen=True)
class Workload:
    start: Start
    fio_flags: str | None
    """None for the one workload that nbdcopy applies."""
    timed: bool = False


_RANDOM_READ = "--rw=randread --iodepth=32"
_RANDOM_WRITE = "--rw=randwrite --iodepth=32 --end_fsync=1"
_SYNC_WRITE = "--rw=randwrite --bs=4k --iodepth=1 --fsync=1"

# In the order in which they run. One that starts empty gets a new image, which the next ones keep.
WORKLOADS = {
    "seq-write": Workload(Start.EMPTY, "--rw=write --bs=1M --iodepth=8 --end_fsync=1"),
    "seq-read": Workload(Start.FILLED, "--rw=read --bs=1M --iodepth=8"),
    "rand-read": Workload(Start.FILLED, f"{_RANDOM_READ} --bs=4k", timed=True),
    "rand-write": Workload(Start.FILLED, f"{_RANDOM_WRITE} --bs=4k", timed=True),
    "sync-write": Workload(Start.FILLED, _SYNC_WRITE, timed=True),
    "first-write": Workload(Start.SNAPSHOTTED, f"{_RANDOM_WRITE} --bs=4k --io_size=32M"),
    "read-4-conn": Workload(Start.FILLED, f"{_RANDOM_READ} --bs=4k --numjobs=4", timed=True),
    "write-4-conn": Workload(Start.FILLED, f"{_RANDOM_WRITE} --bs=4k --numjobs=4", timed=True),
    "read-512": Workload(Start.FILLED, f"{_RANDOM_READ} --bs=512", timed=True),
    "write-512": Workload(Start.FILLED, f"{_RANDOM_WRITE} --bs=512", timed=True),
    "fresh-sync-write": Workload(Start.EMPTY, _SYNC_WRITE, timed=True),
    "copy-tar": Workload(Start.EMPTY, None),
}
BASIC_WORKLOADS = list(WORKLOADS)[:6]
FILL = WORKLOADS["seq-write"]

TAR_BYTES = 384 * MIB
COPY_REQUEST_BYTES = 256 * 1024


@dataclass(frozen=True)
class Load:
    """What the client saw."""

    requests: int
    seconds: float
    written_bytes: int
    p99_seconds: float | None


def fio_command(server: Server, *flags: str, export: str = "disk") -> list[str]:
    if server.rig.setting.compressible:
        flags += ("--buffer_compress_percentage=50", "--buffer_compress_chunk=4k")
    return ["fio", "--name=job", "--ioengine=nbd", f"--uri={server.uri_of(export)}",
            "--refill_buffers", "--group_reporting", "--output-format=json", *flags]


def parse_fio(output: str) -> dict[str, Any]:
    job: dict[str, Any] = json.loads(output[output.index("{"):])["jobs"][0]
    return job


def run_fio(server: Server, *flags: str, export: str = "disk") -> dict[str, Any]:
    return parse_fio(run(*fio_command(server, *flags, export=export)))


@contextmanager
def fio_in_background(server: Server, *flags: str,
                      export: str = "disk") -> Iterator[dict[str, Any]]:
    """Keeps the server busy. The dictionary has fio's report afterwards, unless the server died."""
    report: dict[str, Any] = {}
    command = fio_command(server, *flags, "--time_based", "--runtime=600", export=export)
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL,
                          text=True) as fio:
        try:
            time.sleep(1)
            yield report
        finally:
            fio.terminate()
            output = fio.communicate()[0]
        if server.process.poll() is None:
            report.update(parse_fio(output))


def busy_side(job: dict[str, Any]) -> dict[str, Any]:
    """The part of fio's report on writes, or on reads if there were none."""
    side: dict[str, Any] = job["write"] if job["write"]["total_ios"] else job["read"]
    return side


def apply(workload: Workload, server: Server, seconds: int) -> Load:
    if workload.fio_flags is None:
        return _copy_tar(server)
    flags = workload.fio_flags.split()
    if workload.timed:
        flags += ["--time_based", f"--runtime={seconds}"]
    job = run_fio(server, *flags)
    side = busy_side(job)
    # Where every write is flushed, the wait is in the flush.
    latency = job["sync"]["lat_ns"] if "--fsync=1" in flags else side["clat_ns"]
    p99 = latency.get("percentile", {}).get("99.000000")
    return Load(side["total_ios"], max(side["runtime"], 1) / 1e3, job["write"]["io_bytes"],
                p99 / 1e9 if p99 else None)


def make_tar(folder: Path, volume_bytes: int) -> None:
    """Writes the start of a tar of this machine's compilers, headers and programs."""
    command = ["tar", "--create", "--sort=name", "--directory=/usr", "lib/gcc", "include", "bin"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as tar:
        assert tar.stdout
        (folder / "tar").write_bytes(tar.stdout.read(min(TAR_BYTES, volume_bytes)))
        tar.kill()


def _copy_tar(server: Server) -> Load:
    tar = server.rig.folder / "tar"
    began = time.monotonic()
    run("nbdcopy", "--flush", f"--request-size={COPY_REQUEST_BYTES}", tar, server.uri)
    seconds = time.monotonic() - began
    length = tar.stat().st_size
    return Load(math.ceil(length / COPY_REQUEST_BYTES), seconds, length, None)
