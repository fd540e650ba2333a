"""PostgreSQL's pgbench on ext4, through nbdfuse and a loop device. Needs root."""

import os
import re
import shutil
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from bench.cases import GIB, PEERS, Figure, Scale, against_peers
from bench.programs import BenchError, run
from bench.servers import PATIENCE_SECONDS, Server, Varve

CLIENTS = 8
SCALE_FACTOR = 20


@contextmanager
def _mounted(server: Server) -> Iterator[Path]:
    fused, mounted = server.rig.folder / "fused", server.rig.folder / "mounted"
    for folder in (fused, mounted):
        folder.mkdir(exist_ok=True)
    with ExitStack() as undo:
        fuse = undo.enter_context(subprocess.Popen(["nbdfuse", fused, server.uri]))
        undo.callback(lambda: subprocess.run(["fusermount3", "-uz", fused]))
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not (fused / "nbd").exists():
            if fuse.poll() is not None or time.monotonic() > deadline:
                raise BenchError("nbdfuse did not start")
            time.sleep(0.05)
        device = run("losetup", "--find", "--show", "--direct-io=on", fused / "nbd").strip()
        undo.callback(run, "losetup", "--detach", device)
        run("mkfs.ext4", "-q", "-E", "lazy_itable_init=0,lazy_journal_init=0", device)
        run("mount", device, mounted)
        undo.callback(run, "umount", mounted)
        yield mounted


def _transactions_per_second(scale: Scale, server: Server, programs: Path) -> float:
    def as_postgres(program: str, *arguments: str | Path) -> str:
        return run("runuser", "-u", "postgres", "--", "env", "-C", "/", programs / program,
                   *arguments)

    with server.serving(), _mounted(server) as folder:
        data = folder / "data"
        shutil.chown(folder, "postgres")
        as_postgres("initdb", data)
        as_postgres("pg_ctl", "start", "-D", data, "-l", folder / "log",
                    "-o", f"-c listen_addresses= -k {folder}")
        try:
            factor = max(SCALE_FACTOR // scale.shrink, 1)
            as_postgres("pgbench", "-h", folder, "--initialize", f"--scale={factor}")
            report = as_postgres("pgbench", "-h", folder, f"--client={CLIENTS}",
                                 f"--time={3 * scale.seconds}")
        finally:
            as_postgres("pg_ctl", "stop", "-D", data)
    found = re.search(r"^tps = ([\d.]+)", report, re.MULTILINE)
    if not found:
        raise BenchError(f"pgbench gave no rate: {report}")
    return float(found[1])


def pgbench(scale: Scale) -> Iterator[Figure]:
    programs = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
    if os.geteuid() != 0 or not programs:
        raise BenchError("the case pgbench needs root, and the package postgresql")
    scale.rig.folder.chmod(0o711)
    rig = scale.rig_for(2 * GIB, 8 * GIB)

    def rate(kind: type[Server]) -> float:
        return _transactions_per_second(scale, kind(rig), programs[-1].parent)

    return against_peers("pgbench transactions", rate(Varve),
                         [(name, rate(kind)) for name, kind in PEERS], "/s")
