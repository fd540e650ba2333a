"""Measures Varve and other NBD servers in turn, and prints medians and ratios."""

import argparse
import json
import os
import platform
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from bench.chart import render_chart
from bench.options import MIB, count, make_parser, names_of, run_in_scratch, size
from bench.programs import (cpu_seconds, device_bytes_written, peak_memory_bytes,
                            reset_peak_memory, run)
from bench.results import Case, Results, Sample
from bench.servers import SERVERS, SETTINGS, Rig, Server, Varve, variants
from bench.tables import number, render_tables
from bench.workloads import BASIC_WORKLOADS, FILL, WORKLOADS, Start, Workload, apply, make_tar


def _measure(workload: Workload, server: Server, seconds: int) -> Sample:
    snapshotted = workload.start is Start.SNAPSHOTTED
    if snapshotted:
        server.snapshot()
    os.sync()  # Otherwise this workload pays for what the last one left in the page cache.
    pid, folder = server.process.pid, server.rig.folder
    used_before = server.used_bytes() if snapshotted else None
    reset_peak_memory(pid)
    cpu_before, written_before = cpu_seconds(pid), device_bytes_written(folder)
    load = apply(workload, server, seconds)

    def rise_per_byte(before: int | None, after: int | None) -> float | None:
        if before is None or after is None or not load.written_bytes:
            return None
        return (after - before) / load.written_bytes

    return Sample(
        requests_per_second=load.requests / load.seconds,
        p99_microseconds=load.p99_seconds and load.p99_seconds * 1e6,
        cpu_microseconds_per_request=(cpu_seconds(pid) - cpu_before) * 1e6 / load.requests,
        device_bytes_per_byte=rise_per_byte(written_before, device_bytes_written(folder)),
        peak_memory_mib=peak_memory_bytes(pid) / MIB,
        growth_per_byte=rise_per_byte(used_before, server.used_bytes() if snapshotted else None))


def _by_image(names: list[str]) -> list[list[str]]:
    """Splits the workloads into the runs that share an image."""
    images: list[list[str]] = []
    for name in names:
        if not images or WORKLOADS[name].start is Start.EMPTY:
            images.append([])
        images[-1].append(name)
    return images


def _take_turn(server: Server, names: list[str], seconds: int) -> Iterator[tuple[str, Sample]]:
    possible = [name for name in names
                if server.has_snapshots or WORKLOADS[name].start is not Start.SNAPSHOTTED]
    for sharing in _by_image(possible):
        with server.serving():
            if WORKLOADS[sharing[0]].start is not Start.EMPTY:
                apply(FILL, server, seconds)
            yield from [(name, _measure(WORKLOADS[name], server, seconds)) for name in sharing]


def _describe_machine(args: argparse.Namespace) -> dict[str, str]:
    models = [line.partition(":")[2].strip()
              for line in Path("/proc/cpuinfo").read_text().splitlines()
              if line.startswith("model name")] or [platform.machine()]
    versions = [run(program, "--version").splitlines()[0]
                for program in (args.varve, "qemu-nbd", "nbdkit", "fio")]
    return {
        "processor": f"{len(os.sched_getaffinity(0))} x {models[0]}",
        "kernel": platform.release(),
        "file system": run("findmnt", "--noheadings", "--first-only", "--output=FSTYPE",
                           "--target", args.dir).strip(),
        "programs": "; ".join(versions),
        "run": f"{args.repeats} repeats, {args.seconds} s, {args.size // MIB} MiB volume",
    }


def _compare(args: argparse.Namespace, scratch: Path) -> None:
    results = Results(_describe_machine(args))
    if "copy-tar" in args.workloads:
        make_tar(scratch, args.size)
    for setting in args.settings:
        rig = Rig(args.varve, scratch, args.size, SETTINGS[setting])
        servers = [(name, kind(rig)) for name in args.servers
                   for kind in variants(name, rig.setting)]
        if args.baseline:
            servers.append(("baseline", Varve(replace(rig, varve=args.baseline))))
        samples: dict[tuple[Case, Server], list[Sample]] = {}
        for repeat in range(args.repeats):
            # Each repeat starts with another server, so that none always follows the same one.
            first = repeat % len(servers)
            for name, server in servers[first:] + servers[:first]:
                for workload, sample in _take_turn(server, args.workloads, args.seconds):
                    case = Case(setting, workload, name)
                    samples.setdefault((case, server), []).append(sample)
                    print(f"{setting} {repeat + 1}/{args.repeats} {name} {workload}: "
                          f"{number(sample.requests_per_second)}/s", file=sys.stderr)
        for (case, _), of_variant in samples.items():
            results.keep_if_faster(case, of_variant)

    print(render_tables(results))
    if args.json:
        args.json.write_text(json.dumps(results.as_json(), indent=1) + "\n")
    if args.svg:
        args.svg.write_text(render_chart(results))


def main() -> None:
    parser = make_parser("bench/run", __doc__)
    parser.epilog = ("The other benchmarks are bench/run scale, shared, aged, tenants, memory, "
                     "compression, send, cache, links and containers.")
    for option, known, default in (("--servers", list(SERVERS), ["varve", "qcow2"]),
                                   ("--workloads", list(WORKLOADS), BASIC_WORKLOADS),
                                   ("--settings", list(SETTINGS), ["direct"])):
        parser.add_argument(option, type=names_of(known), default=default, metavar="LIST",
                            help=f"all, or some of: {', '.join(known)} ({','.join(default)})")
    parser.add_argument("--repeats", type=count, default=3, metavar="N",
                        help="turns of each server (3)")
    parser.add_argument("--seconds", type=count, default=5, metavar="N",
                        help="length of a timed workload (5)")
    parser.add_argument("--size", type=size, default="1G", help="of the volume (1G)")
    parser.add_argument("--baseline", type=Path, metavar="PROGRAM",
                        help="also measure this other build of varve, to see what a change costs")
    parser.add_argument("--svg", type=Path, metavar="FILE", help="also draw the ratios here")
    run_in_scratch(parser.parse_args(), _compare)


if __name__ == "__main__":
    main()
