"""Varve's ratios as an SVG bar chart. The axis is logarithmic, so a loss points left of 1x."""

import math
from html import escape

from bench.results import Case, Results
from bench.tables import number

_COLOURS = ["#0072b2", "#e69f00", "#009e73", "#999999"]
_WIDTH, _LEFT, _RIGHT, _TOP = 760, 170, 700, 76
_BAR, _GAP, _HEADING = 14, 8, 26


def _text(x: float, y: float, words: str, attributes: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" {attributes}>{escape(words)}</text>'


def _box(x: float, y: float, width: float, height: float, colour: str) -> str:
    return (f'<rect x="{x:.1f}" y="{y:.1f}" width="{width:.1f}" height="{height:.1f}" '
            f'fill="{colour}"/>')


class _Axis:
    def __init__(self, ratios: list[float]) -> None:
        self.lowest = math.floor(math.log2(min([0.5, *ratios])))
        self.highest = math.ceil(math.log2(max([2.0, *ratios])))

    def x(self, ratio: float) -> float:
        share = (math.log2(ratio) - self.lowest) / (self.highest - self.lowest)
        return _LEFT + share * (_RIGHT - _LEFT)

    def grid(self, bottom: float) -> list[str]:
        marks = []
        for ratio in (2.0 ** power for power in range(self.lowest, self.highest + 1)):
            x = self.x(ratio)
            marks.append(_box(x - 0.5, _TOP, 1, bottom - _TOP, "#333" if ratio == 1 else "#e4e4e4"))
            marks.append(_text(x, _TOP - 6, f"{ratio:.3g}x", 'text-anchor="middle"'))
        return marks

    def bar(self, ratio: float, y: float, colour: str) -> list[str]:
        left, right = sorted((self.x(1), self.x(ratio)))
        return [_box(left, y, right - left, _BAR - 2, colour),
                _text(right + 4, y + _BAR - 4, number(ratio, "x"), 'font-size="11"')]


def render_chart(results: Results) -> str:
    colours = dict(zip(results.peers(), _COLOURS))
    axis = _Axis([ratio for ratio in map(results.ratio, results.samples) if ratio])
    shapes = [_text(16, 22, "Varve's speed as a multiple of each peer's", 'font-size="15"')]
    for at, (peer, colour) in enumerate(colours.items()):
        shapes += [_box(16 + 110 * at, 34, 12, 12, colour), _text(33 + 110 * at, 44, peer)]

    y = _TOP
    for setting in results.names("setting"):
        shapes.append(_text(16, y + _BAR, setting, 'font-weight="bold"'))
        y += _HEADING
        for workload in results.names("workload"):
            shapes.append(_text(28, y + _BAR - 4, workload))
            for peer, colour in colours.items():
                if ratio := results.ratio(Case(setting, workload, peer)):
                    shapes += axis.bar(ratio, y, colour)
                y += _BAR
            y += _GAP

    return "\n".join([
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{_WIDTH}" height="{y + _GAP}" '
        'font-family="sans-serif" font-size="12" fill="#222">',
        _box(0, 0, _WIDTH, y + _GAP, "#fff"), *axis.grid(y), *shapes, "</svg>\n"])
