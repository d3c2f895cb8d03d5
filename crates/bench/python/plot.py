#!/usr/bin/env python3
"""Draw the pictures in docs/plots from what `calico-bench hnsw disk ablation --json` printed.

Give it `--sets text,tokens,sift,passages`.
Needs: pip install matplotlib
"""

import argparse
import json
import re
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
from matplotlib.ticker import NullFormatter, NullLocator, StrMethodFormatter

Results = list[dict[str, Any]]

ORANGE, BLUE, GREEN, PINK, GREY = "#d55e00", "#0072b2", "#009e73", "#cc79a7", "#555555"


class Line(NamedTuple):
    system: str  # its name in the results
    label: str
    colour: str
    rise: int  # of the label over the line's end, in points
    style: str = "o-"


FROM_DISK = [
    Line("calico", "Calico", ORANGE, 5),
    Line("calico, one at a time", "Calico, asked singly", ORANGE, 5, "o--"),
    Line("diskann", "DiskANN", BLUE, -5),
    Line("lancedb rq", "LanceDB", PINK, -5),
]
IN_MEMORY = [
    Line("calico", "Calico", ORANGE, 5),
    Line("symphonyqg: exact", "SymphonyQG", GREEN, -9),
    Line("glass", "Glass", GREY, -9),
]
SIFT_BYTES = 512


def series(results: Results, experiment: str, case: str, unit: str) -> dict[str, dict[str, float]]:
    """Each system's values, by what the one group in the pattern `case` matched."""
    found: dict[str, dict[str, float]] = defaultdict(dict)
    for line in results:
        match = re.fullmatch(case, line["case"])
        if match and (line["experiment"], line["unit"]) == (experiment, unit):
            found[line["system"]][match[1]] = line["value"]
    return found


def rate_axis(axes: Any) -> None:
    axes.set_yscale("log", subs=[2, 5])
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    axes.yaxis.set_minor_formatter(StrMethodFormatter("{x:,.0f}"))
    axes.grid(which="both", alpha=0.25)


def recall(results: Results) -> Any:
    sets = ("text", "tokens", "sift", "passages")
    figure, panels = plt.subplots(1, len(sets), figsize=(12, 3.6), layout="constrained")
    for axes, name in zip(panels, sets, strict=True):
        case = rf"{name}, curve, ef (\d+)"
        recalls, rates = (
            series(results, "hnsw", case, unit) for unit in ("recall@10", "queries/s")
        )
        for system, label, colour, *_ in (line for line in IN_MEMORY if line.system in rates):
            misses = [max(1 - found, 1e-4) for found in recalls[system].values()]
            axes.plot(misses, list(rates[system].values()), ".-", color=colour, label=label)
        axes.set(title=name, xlabel="recall", xscale="log", xlim=(0.2, 0.002))
        axes.set_xticks([0.1, 0.05, 0.01, 0.003], ["0.9", "0.95", "0.99", "0.997"])
        axes.xaxis.set_minor_formatter(NullFormatter())
        rate_axis(axes)
    panels[0].set_ylabel("queries a second")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def speed(results: Results) -> Any:
    """The README's picture: queries on sift, against memory as a share of the vectors."""
    figure, axes = plt.subplots(figsize=(8, 4.2), layout="constrained")
    case = r"sift, recall 0.95, 1/(\d+) of raw, beside peers, 1 threads"
    from_disk = series(results, "disk", case, "queries/s")
    rates = series(results, "hnsw", r"sift, recall (0.95), 1 threads", "queries/s")
    sizes = series(results, "hnsw", r"sift, (memory)", "bytes/row")

    def draw(points: list[tuple[float, float]], line: Line) -> None:
        points = sorted(points)
        axes.plot(*zip(*points, strict=True), line.style, color=line.colour, lw=2)
        place = {"xytext": (8, line.rise), "textcoords": "offset points", "va": "center"}
        axes.annotate(line.label, points[-1], color=line.colour, **place)

    for line in FROM_DISK:
        draw([(1 / int(share), rate) for share, rate in from_disk[line.system].items()], line)
    for line in IN_MEMORY:
        settings = [one for one in sizes if one.partition(":")[0] == line.system.partition(":")[0]]
        draw([(sizes[one]["memory"] / SIFT_BYTES, rates[one]["0.95"]) for one in settings], line)
    axes.axvspan(0.01, 1, color=GREY, alpha=0.07)
    for share, label in [(0.15, "the vectors are on disk"), (3, "all is in memory")]:
        axes.text(share, 0.03, label, color=GREY, ha="center", transform=axes.get_xaxis_transform())
    axes.set(xscale="log", xlim=(0.025, 9), ylabel="queries a second")
    axes.set(xlabel="memory, as a multiple of the vectors' size")
    axes.set_title("A million vectors of 128 dimensions, one thread, recall 0.95")
    axes.set_xticks([1 / 30, 1 / 10, 1 / 3, 1, 3], ["1/30", "1/10", "1/3", "1", "3"])
    axes.xaxis.set_minor_locator(NullLocator())
    rate_axis(axes)
    axes.margins(y=0.12)
    return figure


def ablation(results: Results) -> Any:
    figure, panels = plt.subplots(1, 2, figsize=(11, 3.6), layout="constrained")
    for axes, case in zip(panels, ("in memory", "pool of 1/10"), strict=True):
        found = series(results, "ablation", rf"sift, ({case}), 1 threads", "queries/s")
        rates = [points[case] for points in found.values()]
        ours = [any(word in step for word in ("bit", "edges")) for step in found]
        colours = [ORANGE if own else BLUE for own in ours]
        bars = axes.barh(list(found), rates, color=colours)
        axes.bar_label(bars, [f"{rate:,.0f} ({rate / rates[0]:.1f}x)" for rate in rates], padding=3)
        axes.set(title=f"sift, {case}", xlabel="queries/s", xlim=(0, 1.4 * max(rates)))
        axes.invert_yaxis()
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path, help="a file of JSON lines")
    parser.add_argument("folder", type=Path, help="where to write the pictures")
    args = parser.parse_args()

    results = [json.loads(line) for line in args.results.read_text().splitlines()]
    args.folder.mkdir(parents=True, exist_ok=True)
    for draw in (speed, recall, ablation):
        draw(results).savefig(args.folder / f"{draw.__name__}.png", dpi=100)


if __name__ == "__main__":
    main()
