"""Times how long Podman takes to give a container its own copy of a volume. Needs root."""

import argparse
import json
import os
import shutil
import statistics
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bench.options import MIB, count, make_parser, run_in_scratch, size
from bench.programs import BenchError, run
from bench.servers import Rig, Varve
from bench.tables import number, table

GROWTH = 32


@contextmanager
def _plugin(server: Varve, socket: Path) -> Iterator[None]:
    command: list[str | Path] = [server.rig.varve, "plugin", server.image, "--json",
                                 "--socket", socket, "--state", server.rig.folder / "plugin"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as plugin:
        try:
            reply = json.loads(plugin.stdout.readline() if plugin.stdout else "{}")
            if "error" in reply:
                raise BenchError(reply["error"])
            yield
        finally:
            plugin.terminate()


class Podman:
    """With its state, and an image of BusyBox, in a folder of its own."""

    def __init__(self, folder: Path, socket: Path) -> None:
        self.folder = folder
        # Podman refuses a long path for this one.
        self.runroot = tempfile.TemporaryDirectory(prefix="varve-bench-", dir="/run")
        (folder / "rootfs/bin").mkdir(parents=True)
        for program in ("dd", "ls"):
            shutil.copy("/bin/busybox", folder / "rootfs/bin" / program)
        (folder / "containers.conf").write_text(
            "[engine]\ncgroup_manager = 'cgroupfs'\nevents_logger = 'none'\nlock_type = 'file'\n"
            f"[engine.volume_plugins]\nvarve = {json.dumps(str(socket))}\n")
        os.environ["CONTAINERS_CONF"] = str(folder / "containers.conf")
        run("tar", "-C", folder / "rootfs", "-cf", folder / "image.tar", ".")
        self.time("import", folder / "image.tar", "localhost/bench")

    def time(self, *arguments: str | Path) -> float:
        began = time.monotonic()
        run("podman", "--root", self.folder / "root", "--runroot", self.runroot.name, "--tmpdir",
            self.folder / "tmp", "--storage-driver", "vfs", "--runtime", "runc", *arguments)
        return time.monotonic() - began

    def time_create(self, volume: str, option: str) -> float:
        return self.time("volume", "create", "--driver", "varve", "-o", option, volume)

    def time_run(self, volume: str, *command: str) -> float:
        return self.time("run", "--rm", "--network", "none", "--ulimit", "nofile=1024:1024",
                         "--ulimit", "nproc=1024:1024", "-v", f"{volume}:/data",
                         "--pull=never", "localhost/bench", *command)


def _time_copies(podman: Podman, server: Varve, data_bytes: int, repeats: int) -> list[float]:
    """The medians of making a copy, and of running a container on it."""
    podman.time_create("origin", f"size={4 * data_bytes}")
    podman.time_run("origin", "/bin/dd", "if=/dev/urandom", "of=/data/table", "bs=1M",
                    f"count={data_bytes // MIB}")
    run(server.rig.varve, "commit", server.image, "origin", "--label", "nightly")
    turns = []
    for _ in range(repeats):
        turns.append((podman.time_create("copy", "from=origin@nightly"),
                      podman.time_run("copy", "/bin/ls", "/data/table")))
        podman.time("volume", "rm", "copy")
    podman.time("volume", "rm", "origin")
    return [statistics.median(times) for times in zip(*turns)]


def _measure(args: argparse.Namespace, scratch: Path) -> None:
    server = Varve(Rig(args.varve, scratch, MIB, store_bytes=4 * GROWTH * args.size))
    with server.serving(), _plugin(server, scratch / "plugin.sock"):
        podman = Podman(scratch / "podman", scratch / "plugin.sock")
        seconds = {f"{data // MIB} MiB": _time_copies(podman, server, data, args.repeats)
                   for data in (args.size, GROWTH * args.size)}
    rows = [["data", "ms to create the copy", "ms to run a container on it"]]
    rows += [[data, *(number(1000 * one) for one in times)] for data, times in seconds.items()]
    print(table(rows, text_columns=1))
    if args.json:
        args.json.write_text(json.dumps(seconds, indent=1) + "\n")


def main() -> None:
    parser = make_parser("bench/run containers", __doc__)
    parser.add_argument("--size", type=size, default="64M",
                        help=f"of the smaller data; the other is {GROWTH} times that (64M)")
    parser.add_argument("--repeats", type=count, default=5, metavar="N", help="copies of each (5)")
    run_in_scratch(parser.parse_args(), _measure)


if __name__ == "__main__":
    main()
