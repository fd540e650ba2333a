"""The samples of a run, their medians and their ratios."""

import statistics
from dataclasses import asdict, dataclass, field
from typing import NamedTuple


@dataclass(frozen=True)
class Sample:
    requests_per_second: float
    p99_microseconds: float | None
    cpu_microseconds_per_request: float
    device_bytes_per_byte: float | None
    growth_per_byte: float | None
    peak_memory_mib: float


class Case(NamedTuple):
    setting: str
    workload: str
    server: str


@dataclass
class Results:
    machine: dict[str, str]
    samples: dict[Case, list[Sample]] = field(default_factory=dict)

    def keep_if_faster(self, case: Case, samples: list[Sample]) -> None:
        rate = statistics.median(sample.requests_per_second for sample in samples)
        if rate > (self.median(case) or 0):
            self.samples[case] = samples

    def names(self, axis: str) -> list[str]:
        """The settings, workloads or servers that were measured, in order."""
        return list(dict.fromkeys(getattr(case, axis) for case in self.samples))

    def peers(self) -> list[str]:
        """The servers that Varve can be compared with."""
        servers = self.names("server")
        return [name for name in servers if name != "varve"] if "varve" in servers else []

    def median(self, case: Case, figure: str = "requests_per_second") -> float | None:
        values: list[float | None] = [getattr(one, figure) for one in self.samples.get(case, [])]
        known = [value for value in values if value is not None]
        return statistics.median(known) if known else None

    def ratio(self, peer: Case) -> float | None:
        """How many times as fast as the peer Varve is."""
        ours, theirs = self.median(peer._replace(server="varve")), self.median(peer)
        return ours / theirs if ours and theirs else None

    def as_json(self) -> dict[str, object]:
        cases = [{**case._asdict(),
                  "median": {name: self.median(case, name) for name in asdict(samples[0])},
                  "varve_ratio": self.ratio(case),
                  "samples": [asdict(sample) for sample in samples]}
                 for case, samples in self.samples.items()]
        return {"machine": self.machine, "cases": cases}
