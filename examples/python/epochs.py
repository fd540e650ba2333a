"""Writes two epochs out of order, commits them in order, and prints what each snapshot holds.

    python3 epochs.py STORE    STORE is the path, the socket or the URI of a store that is served
"""

import ctypes
import sys
from ctypes import byref, c_size_t, c_uint64, c_void_p

library = ctypes.CDLL("libvarve.so.1")
library.varve_error.restype = ctypes.c_char_p


def call(name: str, *arguments: object) -> None:
    if getattr(library, f"varve_{name}")(*arguments) != 0:
        sys.exit(library.varve_error().decode())


def transfer(store: c_void_p, action: str, name: str, text: bytes) -> bytes:
    """Reads or writes the first eight bytes of an epoch."""
    disk, buffer = c_void_p(), ctypes.create_string_buffer(text, 8)
    call("open", store, name.encode(), 0, byref(disk))
    call(action, disk, buffer, c_size_t(8), c_uint64(0))
    library.varve_close(disk)
    return buffer.value


def main(address: str) -> None:
    store = c_void_p()
    call("connect", address.encode(), 0, byref(store))
    call("create", store, b"words", c_uint64(1 << 20), None, None)
    transfer(store, "write", "words+2", b"second")
    transfer(store, "write", "words+1", b"first")
    for epoch in 1, 2:
        call("commit", store, b"words", c_uint64(epoch), None, 0, None)
        print(epoch, transfer(store, "read", f"words@{epoch}", b"").decode())
    call("remove", store, b"words", 1)  # VARVE_FORCE
    library.varve_disconnect(store)


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) == 2 else sys.exit(__doc__))
