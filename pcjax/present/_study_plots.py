"""The plots of a simulation study."""

from collections.abc import Mapping, Sequence

import numpy as np

from pcjax._core.types import Axes, PyTree
from pcjax.present._drawing import GREY, labelled_axes, legend, literal
from pcjax.storage.documents import is_value
from pcjax.storage.records import described
from pcjax.studies import Study


def _series(setting: dict, name: str, varying: list[str]) -> str:
    return ", ".join(
        filter(None, [name, *(f"{key} = {described(setting[key])}" for key in varying)])
    )


def _varying(study: Study) -> list[str]:
    settings = study.settings
    return [
        key
        for key in (settings[0] if settings else ())
        if not all(is_value(s[key], settings[0][key]) for s in settings)
    ]


def power(study: Study, ax: Axes | None, x: str | None, alpha: float) -> Axes:
    varying = _varying(study)
    x = x or (varying or list(study.settings[0]))[-1]
    if x not in study.settings[0]:
        raise ValueError(f"x must be one of the swept parameters, {list(study.settings[0])}.")
    ax = labelled_axes(ax, literal(x), "Rejection rate")
    points: dict[str, list] = {}

    def place(setting: dict) -> float | str:
        value = setting[x]
        if isinstance(value, int | float | str):
            return literal(value) if isinstance(value, str) else value
        number = next(i for i, other in enumerate(study.settings) if is_value(other[x], value))
        return f"setting {number:0{len(str(len(study.settings)))}}"

    for setting, name, pvalues in study.tests():
        rate = np.mean(pvalues <= alpha)
        label = _series(setting, name, [key for key in varying if key != x])
        points.setdefault(label, []).append(
            (place(setting), rate, 1.96 * np.sqrt(rate * (1 - rate) / len(pvalues)))
        )
    entries = [
        (ax.errorbar(places, rates, errors, marker="o", markersize=4), label)
        for label, p in points.items()
        for places, rates, errors in [zip(*sorted(p))]
    ]
    ax.axhline(alpha, color=GREY, linewidth=1, linestyle=":")
    ax.set_ylim(0, 1.02)
    if len(entries) > 1:
        legend(ax, entries)
    return ax


def qq(study: Study, ax: Axes | None) -> Axes:
    ax = labelled_axes(ax, "Expected -log10 p", "Observed -log10 p")
    entries = []
    for setting, name, pvalues in study.tests():
        ranks = np.unique(np.geomspace(1, pvalues.size, 500).astype(int))
        observed = -np.log10(np.maximum(np.sort(pvalues, axis=None)[ranks - 1], 1e-300))
        line = ax.plot(-np.log10((ranks - 0.5) / pvalues.size), observed, ".", markersize=4)[0]
        entries.append((line, _series(setting, name, _varying(study))))
    ax.axline((0, 0), slope=1, color=GREY, linewidth=1)
    if len(entries) > 1:
        legend(ax, entries)
    return ax


def curves(study: Study, ax: Axes | None, truths: Sequence[PyTree]) -> Axes:
    ax = labelled_axes(ax, "Time", "Mean estimate, and the range of 95% of them")
    entries, dashed = [], None
    for (setting, name, times, values), true in zip(study.curves(), truths):
        if not len(values):
            raise ValueError("Every replicate of a curve failed, so there is nothing to plot.")
        (line,) = ax.plot(times, values.mean(0))
        ends = np.quantile(values, [0.025, 0.975], axis=0)
        ax.fill_between(times, *ends, color=line.get_color(), alpha=0.15, linewidth=0)
        entries.append((line, _series(setting, name, _varying(study)) or "Estimates"))
        if (true := true.get(name) if isinstance(true, Mapping) else true) is not None:
            if not callable(true):
                raise ValueError("To draw the truth, give it as a function of time.")
            (dashed,) = ax.plot(times, true(times), "k--", linewidth=1)
    legend(ax, entries if dashed is None else [*entries, (dashed, "Truth")])
    ax.set_xlim(left=0)
    return ax
