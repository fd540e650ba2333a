"""Varve and its peers, each serving one fresh image as the export "disk"."""

import json
import os
import secrets
import socket
import subprocess
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

from bench.programs import BenchError, run

LOOPBACK = "127.0.0.1"
PATIENCE_SECONDS = 120


@dataclass(frozen=True)
class Setting:
    """The conditions that all servers share in one comparison."""

    direct: bool = True
    tcp: bool = False
    compressible: bool = True


SETTINGS = {
    "direct": Setting(),
    "buffered": Setting(direct=False),
    "incompressible": Setting(compressible=False),
    "tcp": Setting(tcp=True),
}


@dataclass(frozen=True)
class Rig:
    varve: Path
    folder: Path
    volume_bytes: int
    setting: Setting = Setting()
    varve_options: tuple[str, ...] = ()
    store_bytes: int | None = None
    """Of Varve's store; four times the volume by default."""


def _free_port() -> int:
    with socket.create_server((LOOPBACK, 0)) as listener:
        return int(listener.getsockname()[1])


class Server(ABC):
    has_snapshots = False
    process: "subprocess.Popen[bytes]"

    def __init__(self, rig: Rig) -> None:
        self.rig = rig
        self.image = rig.folder / "image"
        self.socket = rig.folder / "socket"
        self.port = _free_port() if rig.setting.tcp else None

    @abstractmethod
    def create_image(self) -> None:
        """Makes an empty, sparse image."""

    @abstractmethod
    def command(self) -> list[str | Path]:
        """The command line, which stays in the foreground."""

    def snapshot_image(self) -> None:
        raise BenchError(f"{type(self).__name__} has no snapshots")

    def used_bytes(self) -> int:
        return self.image.stat().st_blocks * 512

    @property
    def uri(self) -> str:
        return self.uri_of("disk")

    def uri_of(self, export: str) -> str:
        if self.port:
            return f"nbd://{LOOPBACK}:{self.port}/{export}"
        return f"nbd+unix:///{export}?socket={quote(str(self.socket))}"

    @contextmanager
    def serving(self) -> Iterator["Server"]:
        self.create_image()
        try:
            self._start()
            yield self
        finally:
            self._stop()
            self.image.unlink()

    def snapshot(self) -> None:
        """qemu-nbd must be stopped for a snapshot, so every server is, and loses its caches."""
        self._stop()
        self.snapshot_image()
        self._start()

    def restart(self) -> float:
        """Returns the seconds from the start of the program until a client was served."""
        self._stop()
        began = time.monotonic()
        self._start()
        return time.monotonic() - began

    def _start(self) -> None:
        log = self.rig.folder / "log"
        self.socket.unlink(missing_ok=True)
        with log.open("wb") as output:
            self.process = subprocess.Popen(self.command(), stdout=output, stderr=output)
        deadline = time.monotonic() + PATIENCE_SECONDS
        while subprocess.run(["nbdinfo", "--size", self.uri], capture_output=True).returncode:
            if self.process.poll() is not None or time.monotonic() > deadline:
                raise BenchError(f"{self.command()[0]} did not start: {log.read_text().strip()}")
            time.sleep(0.01)

    def _stop(self) -> None:
        if not hasattr(self, "process"):
            return
        self.process.terminate()
        try:
            self.process.wait(PATIENCE_SECONDS)
        except subprocess.TimeoutExpired as error:
            self.process.kill()
            raise BenchError(f"{self.command()[0]} did not stop") from error


class Varve(Server):
    has_snapshots = True
    STORE_PER_VOLUME = 4

    def create_image(self) -> None:
        volume = self.rig.volume_bytes
        store = self.rig.store_bytes or self.STORE_PER_VOLUME * volume
        run(self.rig.varve, "format", self.image, "--size", str(store))
        run(self.rig.varve, "create", self.image, "disk", "--size", str(volume))

    def command(self) -> list[str | Path]:
        address = f"--listen={LOOPBACK}:{self.port}" if self.port else f"--unix={self.socket}"
        io = "direct" if self.rig.setting.direct else "buffered"
        return [self.rig.varve, "serve", self.image, address, "--io", io, *self.rig.varve_options]

    def snapshot_image(self) -> None:
        self.manage("commit", "disk")

    def used_bytes(self) -> int:
        return int(json.loads(self.manage("stat", "--json"))["used_bytes"])

    def manage(self, command: str, *arguments: str | Path) -> str:
        return run(self.rig.varve, *command.split(), self.image, *arguments)


class TlsVarve(Varve):
    """Also listens on loopback, where it requires a key."""

    def command(self) -> list[str | Path]:
        return [*super().command(), f"--unix={self.socket}", f"--tls-psk={self.keys}"]

    @property
    def keys(self) -> Path:
        return self.rig.folder / "keys.psk"

    @property
    def uri(self) -> str:
        return f"nbd+unix:///disk?socket={quote(str(self.socket))}"

    def secure_uri(self, export: str = "") -> str:
        return (f"nbds://bench@{LOOPBACK}:{self.port}/{export}"
                f"?tls-psk-file={quote(str(self.keys))}")

    def create_image(self) -> None:
        super().create_image()
        self.keys.write_text(f"bench:{secrets.token_hex(32)}\n")


# Then the peers do without it too.
WITHOUT_IO_URING = os.environ.get("VARVE_BACKEND") == "epoll"


class QemuRaw(Server):
    FORMAT = "raw"
    AIO = "threads" if WITHOUT_IO_URING else "io_uring"

    def create_image(self) -> None:
        run("qemu-img", "create", "-f", self.FORMAT, self.image, str(self.rig.volume_bytes))

    def command(self) -> list[str | Path]:
        address = [f"--socket={self.socket}"]
        if self.port:
            address = [f"--bind={LOOPBACK}", f"--port={self.port}"]
        cache = "none" if self.rig.setting.direct else "writeback"
        return ["qemu-nbd", f"--format={self.FORMAT}", f"--aio={self.AIO}", f"--cache={cache}",
                "--persistent", "--shared=8", "--export-name=disk", *address, self.image]


class QemuQcow2(QemuRaw):
    has_snapshots = True
    FORMAT = "qcow2"

    def snapshot_image(self) -> None:
        run("qemu-img", "snapshot", "-c", "bench", self.image)


class QemuRawNative(QemuRaw):
    AIO = "native"


class QemuQcow2Native(QemuQcow2):
    AIO = "native"


class NbdkitFile(Server):
    def create_image(self) -> None:
        with self.image.open("wb") as image:
            image.truncate(self.rig.volume_bytes)

    def plugin(self) -> list[str]:
        return ["file", f"file={self.image}"]

    def command(self) -> list[str | Path]:
        address = [f"--unix={self.socket}"]
        if self.port:
            address = [f"--ipaddr={LOOPBACK}", f"--port={self.port}"]
        return ["nbdkit", "--exit-with-parent", *address, *self.plugin()]


class NbdkitNull(NbdkitFile):
    def plugin(self) -> list[str]:
        return ["null", f"size={self.rig.volume_bytes}"]


SERVERS: dict[str, tuple[type[Server], ...]] = {
    "varve": (Varve,),
    "qcow2": (QemuQcow2, QemuQcow2Native),
    "raw": (QemuRaw, QemuRawNative),
    "nbdkit-file": (NbdkitFile,),
    "nbdkit-null": (NbdkitNull,),
}


def variants(name: str, setting: Setting) -> tuple[type[Server], ...]:
    """The ways to run a server, of which the best counts. Native AIO needs direct I/O."""
    return SERVERS[name] if setting.direct and not WITHOUT_IO_URING else SERVERS[name][:1]
