#!/usr/bin/env python3
"""Draw the plots of docs/paper.md from what `calico-bench hnsw ablation --json` printed.

Needs: pip install matplotlib
"""

import argparse
import json
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.ticker import NullFormatter, StrMethodFormatter

Results = list[dict[str, Any]]

COLOURS = {
    "calico": "#d55e00",
    "calico, compacted": "#e69f00",
    "calico, one at a time": "#8c510a",
    "faiss": "#0072b2",
    "scann": "#56b4e9",
    "symphonyqg": "#009e73",
    "usearch": "#cc79a7",
    "glass": "#555555",
    "zvec": "#999933",
    "diskann": "#0072b2",
    "vmcache 4 KiB": "#009e73",
    "swiss table": "#555555",
}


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
    figure, panels = plt.subplots(1, 3, figsize=(11, 4), layout="constrained")
    for axes, name in zip(panels, ("fashion", "text", "sift"), strict=True):
        case = rf"{name}, curve, ef (\d+)"
        recalls, rates = (
            series(results, "hnsw", case, unit) for unit in ("recall@10", "queries/s")
        )
        for system in (one for one in recalls if one in COLOURS and one != "calico, compacted"):
            misses = [max(1 - found, 1e-4) for found in recalls[system].values()]
            axes.plot(
                misses, list(rates[system].values()), ".-", color=COLOURS[system], label=system
            )
        axes.set(title=name, xlabel="recall@10", xscale="log", xlim=(0.2, 0.002))
        axes.set_xticks([0.1, 0.05, 0.01, 0.003], ["0.9", "0.95", "0.99", "0.997"])
        axes.xaxis.set_minor_formatter(NullFormatter())
        rate_axis(axes)
    panels[0].set_ylabel("queries/s, one thread")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=8)
    return figure


def memory(results: Results) -> Any:
    figure, panels = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    titles = {"sift": "sift at recall 0.95", "sift, exact walk": "the paper's exact walk"}
    for axes, (name, title) in zip(panels, titles.items(), strict=True):
        rates = series(results, "hnsw", rf"{name}, pool of 1/(\d+), 1 threads", "queries/s")
        for system, points in rates.items():
            shares = [100 / int(share) for share in points]
            axes.plot(shares, list(points.values()), "o-", color=COLOURS[system], label=system)
        axes.set(title=title, xlabel="memory, % of Calico's index", xticks=[10, 25, 50])
        axes.set_ylim(bottom=0)
        axes.grid(alpha=0.25)
        axes.legend()
    panels[0].set_ylabel("queries/s, one thread")
    return figure


def ablation(results: Results) -> Any:
    figure, panels = plt.subplots(1, 2, figsize=(11, 3.6), layout="constrained")
    for axes, case in zip(panels, ("in memory", "pool of 1/10"), strict=True):
        found = series(results, "ablation", rf"sift, ({case}), 1 threads", "queries/s")
        rates = [points[case] for points in found.values()]
        ours = [
            any(word in step for word in ("bit", "renumbering", "edges", "batches"))
            for step in found
        ]
        colours = [COLOURS["calico" if own else "faiss"] for own in ours]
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
    for draw in (recall, memory, ablation):
        draw(results).savefig(args.folder / f"{draw.__name__}.png", dpi=100)


if __name__ == "__main__":
    main()
