"""Measures the server's peak memory under many stalled clients, while another client works.

Fails if the peak passes --memory by more than 64 MiB, or if the working client is not served.
"""

import argparse
import json
import resource
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from itertools import cycle, islice
from pathlib import Path

from bench.options import MIB, count, make_parser, run_in_scratch, size
from bench.programs import BenchError, peak_memory_bytes
from bench.servers import PATIENCE_SECONDS, Rig, Server, Varve
from bench.stalled_clients import BEHAVIOURS, StalledClient
from bench.tables import number
from bench.workloads import FILL, WORKLOADS, apply

ALLOWANCE_BYTES = 64 * MIB
VOLUME_BYTES = 256 * MIB
WORK = ["rand-read", "rand-write", "seq-read", "seq-write"]


def _work(server: Server, seconds: int) -> dict[str, float]:
    loads = {name: apply(WORKLOADS[name], server, seconds) for name in WORK}
    return {name: load.requests / load.seconds for name, load in loads.items()}


def _work_beside_stalled(server: Server, connections: int, seconds: int) -> dict[str, float]:
    # The stalled clients are closed first, which frees a working client that they hold up.
    with ThreadPoolExecutor(1) as pool, ExitStack() as stack:
        clients = [stack.enter_context(closing(StalledClient(server.socket, behaviour())))
                   for behaviour in islice(cycle(BEHAVIOURS), connections)]
        for client in clients:
            client.push()
        work = pool.submit(_work, server, seconds)
        deadline = time.monotonic() + len(WORK) * seconds + PATIENCE_SECONDS
        while not work.done():
            if time.monotonic() > deadline:
                raise BenchError("the working client was not served")
            for client in clients:
                client.push()
            time.sleep(0.05)
    return work.result()


def _measure(args: argparse.Namespace, scratch: Path) -> None:
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    rig = Rig(args.varve, scratch, VOLUME_BYTES, varve_options=("--memory", str(args.memory)))
    with Varve(rig).serving() as server:
        apply(FILL, server, args.seconds)
        alone = _work(server, args.seconds)
        beside = _work_beside_stalled(server, args.connections, args.seconds)
        peak = peak_memory_bytes(server.process.pid)

    limit = args.memory + ALLOWANCE_BYTES
    for name in WORK:
        print(f"{name}: {number(alone[name])}/s alone, "
              f"{number(beside[name])}/s beside {args.connections} stalled clients")
    print(f"peak memory: {number(peak / MIB)} MiB; the limit is {limit // MIB} MiB")
    if args.json:
        args.json.write_text(json.dumps({
            "connections": args.connections, "peak_bytes": peak, "limit_bytes": limit,
            "requests_per_second": {"alone": alone, "beside": beside}}, indent=1) + "\n")
    if peak > limit:
        raise BenchError("the server used more memory than its limit")


def main() -> None:
    parser = make_parser("bench/run memory", __doc__)
    parser.add_argument("--connections", type=count, default=500, metavar="N",
                        help="stalled clients (500)")
    parser.add_argument("--memory", type=size, default="256M", metavar="SIZE",
                        help="the server's --memory (256M)")
    parser.add_argument("--seconds", type=count, default=5, metavar="N",
                        help="length of a timed workload (5)")
    run_in_scratch(parser.parse_args(), _measure)


if __name__ == "__main__":
    main()
