"""Means with confidence intervals, as tables, plots and a page."""

import math
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from nmftorch.experiments.results import Results
from nmftorch.reports import media, page
from nmftorch.reports.tables import Table

Row = dict[str, Any]
_MOST_CURVES = 10
_MOST_HEARD = 8


def interval(rows: list[Row], metric: str) -> tuple[float, float]:
    """The mean over mixtures, and half its 95% Student interval.

    Sources and seeds are averaged within a mixture first, since they are not independent. With
    one mixture, the interval is over its seeds.
    """
    scored = [row for row in rows if not math.isnan(row.get(metric, math.nan))]
    unit = "mixture" if len({row["mixture"] for row in scored}) > 1 else "seed"
    means = [np.mean([row[metric] for row in own]) for own in _by(scored, unit).values()]
    if len(means) < 2 or not np.isfinite(means).all():
        return float(np.mean(means)) if means else math.nan, math.nan
    return float(np.mean(means)), float(stats.t.ppf(0.975, len(means) - 1) * stats.sem(means))


def tables(results: Results) -> dict[str, Table]:
    """A table of methods for each group."""
    return {title: _table(rows, results.metrics) for title, rows in _groups(results.rows).items()}


def write_report(results: Results, path: Path) -> None:
    """Write the page."""
    how = "Means over mixtures ± half their 95% confidence interval; ratios are in dB."
    sections = [page.Section("Data", [*results.notes, how])]
    if results.failures:
        cells = [
            [row["mixture"], row["method"], str(row["seed"]), row["error"]]
            for row in results.failures
        ]
        sections.append(
            page.Section("Failed", tables=[Table(["mixture", "method", "seed", "error"], cells, 4)])
        )
    samples = _groups(results.samples)
    for title, rows in _groups(results.rows).items():
        pictures = {f"Mean {results.metrics[0]}": _bars(rows, results.metrics[0])}
        if curves := [x for x in samples.get(title, []) if len(x["costs"]) > 1]:
            pictures["Cost curves"] = _curves(curves[:_MOST_CURVES])
        sections.append(page.Section(title, [], [_table(rows, results.metrics)], pictures))
    if results.phase:
        table = Table(["rank", "phase error in degrees, by energy", "SNR"], results.phase["rows"])
        sections.append(
            page.Section("Phase reconstruction", [], [table], {"Phase": results.phase["picture"]})
        )
    for sample in [x for x in results.samples if x["tracks"]][:_MOST_HEARD]:
        tracks = [page.Track(**track) for track in sample["tracks"]]
        sections.append(
            page.Section(f"Listen: {_label(sample)} on {sample['mixture']}", tracks=tracks)
        )
    versions = ", ".join(f"{key} {value}" for key, value in results.environment.items())
    page.write(path, results.title, [*sections, page.Section("Run with", [versions])])


def _by(rows: Iterable[Row], key: str) -> dict[Any, list[Row]]:
    found = defaultdict(list)
    for row in rows:
        found[_label(row) if key == "label" else row[key]].append(row)
    return found


def _label(row: Row) -> str:
    return f"{row['method']}, {row['variant']}" if row.get("variant") else str(row["method"])


def _groups(rows: list[Row]) -> dict[str, list[Row]]:
    good = (row for row in rows if not row.get("error"))
    return _by(({**row, "title": f"{row['dataset']}: {row['group']}"} for row in good), "title")


def _table(rows: list[Row], metrics: list[str]) -> Table:
    metrics, lines = [metric for metric in metrics if any(metric in row for row in rows)], []
    printed = [x for x in metrics if any(x in row["paper"] for row in rows)]
    for label, own in _by(rows, "label").items():
        scores = [interval(own, metric) for metric in metrics]
        cells = [
            f"{mean:.2f}" + ("" if math.isnan(half) else f" ± {half:.2f}") for mean, half in scores
        ]
        paper = [f"{own[0]['paper'][x]:.2f}" if x in own[0]["paper"] else "" for x in printed]
        lines.append(
            [
                label,
                str(len(_by(own, "mixture"))),
                *cells,
                *paper,
                f"{interval(own, 'seconds')[0]:.2f}",
            ]
        )
    return Table(
        ["method", "mixtures", *metrics, *(f"paper's {x}" for x in printed), "seconds"], lines
    )


def _bars(rows: list[Row], metric: str) -> str:
    methods = _by(rows, "label")
    means, halves = np.nan_to_num([interval(own, metric) for own in methods.values()], neginf=0).T
    figure = Figure(figsize=(9, 0.9 + 0.24 * len(methods)), layout="constrained")
    axes, places = figure.subplots(), np.arange(len(methods))
    colours = ["#b8b8c2" if own[0]["given"] == "truth" else "#5b7fc7" for own in methods.values()]
    axes.barh(places, means, xerr=halves, color=colours, error_kw={"linewidth": 1})
    paper = [own[0]["paper"].get(metric, math.nan) for own in methods.values()]
    if not np.isnan(paper).all():
        axes.plot(paper, places, "D", color="#d1495b", markersize=4, label="paper")
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    axes.set_yticks(places, list(methods), fontsize=8, parse_math=False)
    axes.set(xlabel=metric, ylim=(len(methods) - 0.4, -0.6))
    return media.picture(figure)


def _curves(samples: list[Row]) -> str:
    figure = Figure(figsize=(9, 2.8), layout="constrained")
    axes = figure.subplots()
    for sample in samples:
        costs = np.array(sample["costs"])
        axes.semilogx(np.arange(1, len(costs) + 1), (costs - costs.min()) / (np.ptp(costs) or 1))
    legend = axes.legend(
        list(map(_label, samples)), loc="upper left", bbox_to_anchor=(1, 1), fontsize=8
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    axes.set(xlabel="iteration of the last fit, on the first mixture", ylabel="cost, scaled")
    return media.picture(figure)
