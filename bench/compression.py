"""Measures the bytes that Varve stores and sends for real data, beside lz4, qcow2 and nbdcopy."""

import argparse
import json
import random
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import quote

from bench.options import MIB, make_parser, names_of, run_in_scratch, size
from bench.programs import run
from bench.relay import count_bytes
from bench.servers import QemuQcow2, Rig, Server, Varve
from bench.tables import table
from bench.workloads import TAR_BYTES, make_tar

BLOCK_BYTES = 4096
Figures = dict[str, int]

# What is compared: a label, Varve's figure and the yardstick's.
COMPARISONS = [
    ("stored, lz4, nbdcopy / `lz4 -1 -B4`", "lz4_copied", "lz4_tool"),
    ("stored, lz4, import / `lz4 -1 -B4`", "lz4_imported", "lz4_tool"),
    ("stored, zstd, import / zstd qcow2", "zstd_imported", "qcow2"),
    ("then a tenth rewritten in 4 KiB / the fresh qcow2", "zstd_scattered", "qcow2"),
    ("the same / qcow2 after the same", "zstd_scattered", "qcow2_scattered"),
    ("then all rewritten by nbdcopy / the fresh qcow2", "zstd_recopied", "qcow2"),
    ("the same / qcow2 after the same", "zstd_recopied", "qcow2_recopied"),
    ("wire, zstd import / nbdcopy", "import_wire", "nbdcopy_wire"),
]


class CompressedQcow2(QemuQcow2):
    def __init__(self, rig: Rig, data: Path) -> None:
        super().__init__(rig)
        self.data = data

    def create_image(self) -> None:
        run("qemu-img", "convert", "-c", "-f", "raw", "-O", "qcow2", "-o", "compression_type=zstd",
            self.data, self.image)


def make_ext4(tar: Path) -> Path:
    files, image = tar.with_name("files"), tar.with_name("ext4")
    files.mkdir()
    # The tar is cut short, which tar takes for an error.
    subprocess.run(["tar", "--extract", "--file", tar, "--directory", files], capture_output=True)
    run("/sbin/mke2fs", "-q", "-t", "ext4", "-b", str(BLOCK_BYTES), "-d", files, image,
        f"{tar.stat().st_size * 3 // 2 // MIB + 16}M")
    shutil.rmtree(files)
    return image


def rewrite_scattered(server: Server, data: Path) -> None:
    """Writes a tenth of the blocks again as they are, so that the data compresses as before."""
    count = data.stat().st_size // BLOCK_BYTES
    patch = data.with_name("patch")
    with data.open("rb") as source, patch.open("wb") as sparse:
        sparse.truncate(count * BLOCK_BYTES)
        for block in random.Random(1).sample(range(count), count // 10):
            source.seek(block * BLOCK_BYTES)
            sparse.seek(block * BLOCK_BYTES)
            sparse.write(source.read(BLOCK_BYTES))
    run("nbdcopy", "--flush", "--destination-is-zero", f"--request-size={BLOCK_BYTES}", patch,
        server.uri)
    patch.unlink()


def measure_rewrites(name: str, server: Server, data: Path) -> Figures:
    rewrite_scattered(server, data)
    scattered = server.used_bytes()
    run("nbdcopy", "--flush", data, server.uri)
    run("qemu-img", "compare", "-f", "raw", "-F", "raw", data, server.uri)
    return {f"{name}_scattered": scattered, f"{name}_recopied": server.used_bytes()}


@contextmanager
def varve_with(rig: Rig, mode: str) -> Iterator[Server]:
    with Varve(rig).serving() as server:
        run(rig.varve, "set", server.image, "disk", "--compress", mode)
        yield server


def measure(args: argparse.Namespace, data: Path) -> Figures:
    rig = Rig(args.varve, data.parent, data.stat().st_size)

    def uri(socket: Path, export: str = "") -> str:
        return f"nbd+unix:///{export}?socket={quote(str(socket))}"

    packed = data.with_name("packed")
    run("lz4", "-1", "-B4", "-f", data, packed)
    figures = {"image": rig.volume_bytes, "lz4_tool": packed.stat().st_size}
    packed.unlink()
    with varve_with(rig, "lz4") as server:
        figures["nbdcopy_wire"] = count_bytes(
            server.socket, lambda relay: run("nbdcopy", "--flush", data, uri(relay, "disk")))
        figures["lz4_copied"] = server.used_bytes()
    with varve_with(rig, "lz4") as server:
        run(rig.varve, "import", server.image, "disk", data, "--raw")
        figures["lz4_imported"] = server.used_bytes()
    with varve_with(rig, args.zstd) as server:
        figures["import_wire"] = count_bytes(
            server.socket,
            lambda relay: run(rig.varve, "import", uri(relay), "disk", data, "--raw"))
        figures["zstd_imported"] = server.used_bytes()
        figures |= measure_rewrites("zstd", server, data)
    with CompressedQcow2(rig, data).serving() as server:
        figures["qcow2"] = server.used_bytes()
        return figures | measure_rewrites("qcow2", server, data)


def main(args: argparse.Namespace, folder: Path) -> None:
    make_tar(folder, args.size)
    tar = folder / "tar"
    results = {name: measure(args, tar if name == "tar" else make_ext4(tar)) for name in args.data}
    rows = [["MiB", *(f"{name}, {of['image'] // MIB} MiB" for name, of in results.items())]]
    for label, ours, theirs in COMPARISONS:
        rows.append([label, *(f"{of[ours] / MIB:.1f} / {of[theirs] / MIB:.1f} = "
                              f"{of[ours] / of[theirs]:.3f}" for of in results.values())])
    print(table(rows, text_columns=1))
    if args.json:
        args.json.write_text(json.dumps(results, indent=1) + "\n")


if __name__ == "__main__":
    parser = make_parser("bench/run compression", __doc__)
    parser.add_argument("--size", type=size, default=TAR_BYTES, help="of the tar, at most 384M")
    parser.add_argument("--data", type=names_of(["tar", "ext4"]), default="all",
                        help="tar, ext4 or all")
    parser.add_argument("--zstd", default="zstd", metavar="MODE", help="such as zstd:9")
    run_in_scratch(parser.parse_args(), main)
