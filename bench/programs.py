"""Runs other programs, and reads what the kernel counts about a server."""

import os
import subprocess
from pathlib import Path


class BenchError(Exception):
    """A failure to report in a line or two, without a traceback."""


def run(*command: str | Path) -> str:
    """Returns the standard output of a command that must succeed."""
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if done.returncode != 0:
        line = " ".join(map(str, command))
        raise BenchError(f"`{line}` ended with status {done.returncode}: {done.stderr.strip()}")
    return done.stdout


def cpu_seconds(pid: int, main_thread_only: bool = False) -> float:
    """The user and system time so far."""
    stat = Path(f"/proc/{pid}/task/{pid}/stat" if main_thread_only else f"/proc/{pid}/stat")
    after_name = stat.read_text().rpartition(")")[2].split()
    return (int(after_name[11]) + int(after_name[12])) / os.sysconf("SC_CLK_TCK")


def device_bytes_written(folder: Path) -> int | None:
    """By anyone since boot, to the block device under the folder, if it lies on exactly one.

    A process's own count is no use in the page cache: it is charged a whole folio for each write.
    """
    device = folder.stat().st_dev
    counts = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/stat")
    return int(counts.read_text().split()[6]) * 512 if counts.exists() else None


def _io_count(pid: int, name: str) -> int:
    return int(Path(f"/proc/{pid}/io").read_text().partition(f"\n{name}:")[2].split()[0])


def storage_bytes_written(pid: int) -> int:
    """By the process so far. Exact for direct I/O."""
    return _io_count(pid, "write_bytes")


def storage_bytes_read(pid: int) -> int:
    return _io_count(pid, "read_bytes")


def peak_memory_bytes(pid: int) -> int:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024


def reset_peak_memory(pid: int) -> None:
    Path(f"/proc/{pid}/clear_refs").write_text("5")
