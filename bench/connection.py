"""A minimal NBD client, for what fio cannot do and a process per command would be too slow for."""

import json
import socket
import struct
from pathlib import Path
from typing import Any

from bench.programs import BenchError

READ, WRITE = 0, 1
_REQUEST_MAGIC = 0x25609513
_FIXED_NEWSTYLE_NO_ZEROES = 3
_OPT_EXPORT_NAME = 1
_GREETING_BYTES, _EXPORT_INFO_BYTES, _REPLY_BYTES = 18, 10, 16
_CONTROL_READ_BYTES, _CONTROL_REPLY = 4096, 2


def request(command: int, length: int, offset: int = 0, cookie: int = 0) -> bytes:
    return struct.pack(">IHHQQI", _REQUEST_MAGIC, 0, command, cookie, offset, length)


class Connection:
    def __init__(self, path: Path, export: str) -> None:
        self.socket = socket.socket(socket.AF_UNIX)
        self.socket.settimeout(120)
        self.socket.connect(str(path))
        self._receive(_GREETING_BYTES)
        name = export.encode()
        self.socket.sendall(struct.pack(">I8sII", _FIXED_NEWSTYLE_NO_ZEROES, b"IHAVEOPT",
                                        _OPT_EXPORT_NAME, len(name)) + name)
        self._receive(_EXPORT_INFO_BYTES)

    def _receive(self, length: int) -> bytes:
        received = b""
        while len(received) < length:
            part = self.socket.recv(length - len(received))
            if not part:
                raise ConnectionError("the server closed a connection")
            received += part
        return received

    def _await_success(self) -> None:
        _, error, _ = struct.unpack(">IIQ", self._receive(_REPLY_BYTES))
        if error:
            raise BenchError(f"a request failed with NBD error {error}")

    def write(self, offset: int, data: bytes) -> None:
        self.socket.sendall(request(WRITE, len(data), offset) + data)
        self._await_success()

    def read(self, offset: int, length: int) -> bytes:
        self.socket.sendall(request(READ, length, offset))
        self._await_success()
        return self._receive(length)

    def close(self) -> None:
        self.socket.close()


class Control(Connection):
    """Runs commands the way that the varve program does."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "+control")

    def call(self, command: str, **fields: object) -> dict[str, Any]:
        self.write(0, json.dumps({"command": command, **fields}).encode())
        text, is_last = b"", False
        while not is_last:
            frame = self.read(0, _CONTROL_READ_BYTES)
            kind, last, length = struct.unpack_from(">HHI", frame)
            if kind == _CONTROL_REPLY:
                text, is_last = text + frame[8:8 + length], bool(last)
        reply: dict[str, Any] = json.loads(text)
        if "error" in reply:
            raise BenchError(f"{command} failed: {reply['error']}")
        return reply

    def count_requests(self, volume: str) -> int:
        """The reads and writes of its clients so far."""
        operations = self.call("traffic", name=volume)["operations"]
        return int(operations["read"]["requests"] + operations["write"]["requests"])
