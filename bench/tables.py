"""Results as Markdown tables that also line up in a terminal."""

from bench.results import Case, Results

_COSTS = {
    "p99_microseconds": "p99 µs",
    "cpu_microseconds_per_request": "CPU µs/request",
    "device_bytes_per_byte": "device B/B",
    "growth_per_byte": "growth B/B",
    "peak_memory_mib": "peak MiB",
}


def number(value: float | None, unit: str = "") -> str:
    if value is None:
        return ""
    decimals = 0 if value >= 100 else 1 if value >= 10 else 2
    return f"{value:,.{decimals}f}{unit}"


def table(rows: list[list[str]], text_columns: int) -> str:
    widths = [max(len(cell) for cell in column) for column in zip(*rows)]
    rule = ["-" * (width - 1) + ("-" if at < text_columns else ":")
            for at, width in enumerate(widths)]

    def line(row: list[str]) -> str:
        cells = (cell.ljust(width) if at < text_columns else cell.rjust(width)
                 for at, (cell, width) in enumerate(zip(row, widths)))
        return f"| {' | '.join(cells)} |"

    return "\n".join(map(line, [rows[0], rule, *rows[1:]]))


def _rates(results: Results, setting: str) -> str:
    servers, peers = results.names("server"), results.peers()
    rows = [["workload", *servers, *(f"varve/{peer}" for peer in peers)]]
    for workload in results.names("workload"):
        rates = (number(results.median(Case(setting, workload, name))) for name in servers)
        ratios = (number(results.ratio(Case(setting, workload, name)), "x") for name in peers)
        rows.append([workload, *rates, *ratios])
    return table(rows, text_columns=1)


def _costs(results: Results, setting: str) -> str:
    rows = [["workload", "server", *_COSTS.values()]]
    for workload in results.names("workload"):
        for server in results.names("server"):
            case = Case(setting, workload, server)
            if case in results.samples:
                rows.append([workload, server, *(number(results.median(case, n)) for n in _COSTS)])
    return table(rows, text_columns=2)


def render_tables(results: Results) -> str:
    parts = ["\n".join(f"{name}: {value}" for name, value in results.machine.items())]
    for setting in results.names("setting"):
        parts += [f"Costs, {setting} (medians)", _costs(results, setting),
                  f"Requests per second, {setting} (medians)", _rates(results, setting)]
    return "\n\n".join(parts)
