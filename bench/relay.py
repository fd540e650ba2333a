"""Stands between clients and a server, to count their bytes or to hold them to a rate."""

import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

# A link that has been idle may catch up by this much, as the buffers along a real one allow.
BURST_SECONDS = 0.005


@dataclass
class Relay:
    path: Path
    rate: int | None
    """In bytes per second, for each connection and direction."""
    counts: list[int] = field(default_factory=list)

    def pump(self, source: socket.socket, sink: socket.socket) -> None:
        free_at = 0.0
        with suppress(OSError):
            while data := source.recv(1 << 20):
                self.counts.append(len(data))
                if self.rate:
                    now = time.monotonic()
                    free_at = max(free_at, now - BURST_SECONDS) + len(data) / self.rate
                    time.sleep(max(free_at - now, 0))
                sink.sendall(data)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_WR)


@contextmanager
def relay_to(server: Path, rate: int | None = None) -> Iterator[Relay]:
    relay = Relay(server.with_name("relay"), rate)
    pumps: list[threading.Thread] = []

    def accept(listener: socket.socket) -> None:
        with suppress(OSError):
            while True:
                near, far = listener.accept()[0], socket.socket(socket.AF_UNIX)
                far.connect(str(server))
                for ends in (near, far), (far, near):
                    pumps.append(threading.Thread(target=relay.pump, args=ends, daemon=True))
                    pumps[-1].start()

    with socket.create_server(str(relay.path), family=socket.AF_UNIX) as listener:
        threading.Thread(target=accept, args=(listener,), daemon=True).start()
        try:
            yield relay
        finally:
            listener.shutdown(socket.SHUT_RDWR)
            relay.path.unlink()
    for pump in pumps:
        pump.join()


def count_bytes(server: Path, client: Callable[[Path], object]) -> int:
    """Calls `client` with a socket that leads to the server's, and counts both directions."""
    with relay_to(server) as relay:
        client(relay.path)
    return sum(relay.counts)
