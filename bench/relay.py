"""Counts the bytes that clients and a server exchange, by passing them on."""

import socket
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path


def _pump(source: socket.socket, sink: socket.socket, counts: list[int]) -> None:
    with suppress(OSError):
        while data := source.recv(1 << 20):
            counts.append(len(data))
            sink.sendall(data)
    with suppress(OSError):
        sink.shutdown(socket.SHUT_WR)


def count_bytes(server: Path, client: Callable[[Path], object]) -> int:
    """Calls `client` with a socket that leads to the server's, and counts both directions."""
    relay = server.with_name("relay")
    counts: list[int] = []
    pumps: list[threading.Thread] = []

    def accept(listener: socket.socket) -> None:
        with suppress(OSError):
            while True:
                near, far = listener.accept()[0], socket.socket(socket.AF_UNIX)
                far.connect(str(server))
                for ends in (near, far), (far, near):
                    pumps.append(threading.Thread(target=_pump, args=(*ends, counts), daemon=True))
                    pumps[-1].start()

    with socket.create_server(str(relay), family=socket.AF_UNIX) as listener:
        threading.Thread(target=accept, args=(listener,), daemon=True).start()
        try:
            client(relay)
        finally:
            listener.shutdown(socket.SHUT_RDWR)
            relay.unlink()
    for pump in pumps:
        pump.join()
    return sum(counts)
