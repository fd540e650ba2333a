"""NBD clients that stop halfway, as a frozen or suspended machine does."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from bench.connection import READ, WRITE, Connection, request
from bench.options import MIB

LARGEST_PAYLOAD = 32 * MIB
_PAYLOAD = memoryview(b"\xa5" * (LARGEST_PAYLOAD // 2))


class StalledClient(Connection):
    """Sends its pieces as fast as the server takes them, and never reads a reply."""

    def __init__(self, path: Path, pieces: list[bytes | memoryview]) -> None:
        self._unsent = [memoryview(piece) for piece in pieces]
        super().__init__(path, "disk")
        self.socket.setblocking(False)

    def push(self) -> None:
        """Sends what fits now. The server is free to hang up on a stalled client."""
        with suppress(BlockingIOError, ConnectionError):
            while self._unsent:
                rest = self._unsent[0][self.socket.send(self._unsent[0]):]
                self._unsent[:1] = [rest] if rest else []


def _reads(requests: int, length: int) -> list[bytes | memoryview]:
    return [b"".join(request(READ, length, cookie=cookie) for cookie in range(requests))]


def _half_write(length: int) -> list[bytes | memoryview]:
    return [request(WRITE, length), _PAYLOAD[:length // 2]]


BEHAVIOURS: list[Callable[[], list[bytes | memoryview]]] = [
    lambda: _reads(8, LARGEST_PAYLOAD),
    lambda: _reads(1024, 64 * 1024),
    lambda: _half_write(LARGEST_PAYLOAD),
    lambda: _half_write(MIB),
    lambda: [],
]
