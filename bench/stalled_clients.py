"""NBD clients that stop halfway, as a frozen or suspended machine does."""

import socket
import struct
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from bench.options import MIB

LARGEST_PAYLOAD = 32 * MIB
_REQUEST_MAGIC = 0x25609513
_READ, _WRITE = 0, 1
_FIXED_NEWSTYLE_NO_ZEROES = 3
_OPT_EXPORT_NAME = 1
_GREETING_BYTES, _EXPORT_INFO_BYTES = 18, 10
_PAYLOAD = memoryview(b"\xa5" * (LARGEST_PAYLOAD // 2))


class StalledClient:
    """Sends its pieces as fast as the server takes them, and never reads a reply."""

    def __init__(self, path: Path, pieces: list[bytes | memoryview]) -> None:
        self._unsent = [memoryview(piece) for piece in pieces]
        self._socket = socket.socket(socket.AF_UNIX)
        self._socket.settimeout(30)
        self._socket.connect(str(path))
        self._receive(_GREETING_BYTES)
        self._socket.sendall(struct.pack(">I8sII4s", _FIXED_NEWSTYLE_NO_ZEROES, b"IHAVEOPT",
                                         _OPT_EXPORT_NAME, 4, b"disk"))
        self._receive(_EXPORT_INFO_BYTES)
        self._socket.setblocking(False)

    def _receive(self, length: int) -> None:
        while length > 0:
            part = self._socket.recv(length)
            if not part:
                raise ConnectionError("the server refused a connection; try fewer --connections")
            length -= len(part)

    def push(self) -> None:
        """Sends what fits now. The server is free to hang up on a stalled client."""
        with suppress(BlockingIOError, ConnectionError):
            while self._unsent:
                rest = self._unsent[0][self._socket.send(self._unsent[0]):]
                self._unsent[:1] = [rest] if rest else []

    def close(self) -> None:
        self._socket.close()


def _request(command: int, cookie: int, length: int) -> bytes:
    return struct.pack(">IHHQQI", _REQUEST_MAGIC, 0, command, cookie, 0, length)


def _reads(requests: int, length: int) -> list[bytes | memoryview]:
    return [b"".join(_request(_READ, cookie, length) for cookie in range(requests))]


def _half_write(length: int) -> list[bytes | memoryview]:
    return [_request(_WRITE, 0, length), _PAYLOAD[:length // 2]]


BEHAVIOURS: list[Callable[[], list[bytes | memoryview]]] = [
    lambda: _reads(8, LARGEST_PAYLOAD),
    lambda: _reads(1024, 64 * 1024),
    lambda: _half_write(LARGEST_PAYLOAD),
    lambda: _half_write(MIB),
    lambda: [],
]
