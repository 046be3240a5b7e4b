"""With no groups to compare: are events speeding up, how many will come, and at what cost?"""

import functools

from pcjax._core.types import Axes, PyTree
from pcjax.present._blocks import Block, Figure, Paragraph, Table, items
from pcjax.present._drawing import literal
from pcjax.present._report import figures
from pcjax.present._report.analysis import LEVEL, OTHER_SHAPES, fits_badly, sound
from pcjax.present._report.methods import FORECAST, POWER_LAW
from pcjax.present._report.request import Request
from pcjax.present._report.script import Script
from pcjax.present._words import (
    amount,
    count,
    number,
    p_value,
    time_label,
    time_unit,
    with_interval,
)

_OTHER_VIEW = (
    " Its shape assumes that law, and can also compare subjects of different ages. The verdict "
    "above does neither, so prefer that where the two differ."
)
_SHAPES = {"": "power law", "loglinear_": "log-linear rate", "spline_": "spline"}


def _ahead(asked: Request) -> str:
    if (asked.ahead, "year") == asked.period[:2]:
        return "year"
    return f"{asked.ahead:g} {time_unit(asked.data, asked.unit)}"


def _rejects(script: Script, step: str) -> bool:
    test = sound(script, step)
    return test is not None and bool(test.pvalue < LEVEL)


def _trend(asked: Request, script: Script) -> str:
    """The page's one verdict. It is the trend test's, which assumes no shape."""
    if (test := sound(script, "trend")) is None:
        return asked.worded("The data are too few to say whether events are speeding up.")
    is_clear, is_uneven = test.pvalue < LEVEL, _rejects(script, "shape_test")
    if is_clear and is_uneven:
        way = "faster" if test.statistic > 0 else "more slowly"
        finding = f"On the whole, events have come {way} with age"
    elif is_clear:
        finding = f"Events are {'speeding up' if test.statistic > 0 else 'slowing down'} with age"
    elif is_uneven:
        finding = "The rate of events has been uneven, with no clear overall rise or fall"
    else:
        finding = "There is no clear sign that events speed up or slow down"
    caveat = ", though the change has not been steady" * bool(is_clear and is_uneven)
    return asked.worded(f"{finding} ({p_value(test.pvalue)}){caveat}.")


def _total(found: PyTree) -> str:
    lower, upper = map(count, found.interval())
    return f"{amount(found.total)} ({lower} to {upper})"


def _trusted(script: Script) -> str | None:
    """The prefix of the simplest shape that the past does not speak against, if there is one."""
    if not fits_badly(script):
        return ""
    tested = (
        p for p in OTHER_SHAPES if sound(script, f"{p}forecast") and sound(script, f"{p}shape_test")
    )
    return next((prefix for prefix in tested if not fits_badly(script, prefix)), None)


def _without_forecast(asked: Request, script: Script) -> str:
    text = "No model that was tried fits the past well enough for a forecast."
    if (past := sound(script, "backtest")) is not None:
        text += f" For comparison, {count(past.observed)} came in the last {_ahead(asked)}."
    return text


def answers(asked: Request, script: Script) -> list[str]:
    if "forecast" not in script:
        return []
    if (prefix := _trusted(script)) is None:
        return [_trend(asked, script), _without_forecast(asked, script)]
    if (found := sound(script, f"{prefix}forecast")) is None:
        return [_trend(asked, script), "No forecast could be made; see below."]
    lower, upper = map(count, found.interval())
    sentence = (
        f"Expect about {amount(found.total)} more in the next {_ahead(asked)}, and with 95% "
        f"certainty from {lower} to {upper}."
    )
    if found.cost is not None:
        lower, upper = map(amount, found.cost_interval())
        sentence += f" They will cost about {amount(found.cost)} ({lower} to {upper})."
    if prefix:
        sentence += (
            f" That is from a {_SHAPES[prefix]}, which fits the past where a power law does not."
        )
    return [_trend(asked, script), sentence]


def _fitted(asked: Request, fit: PyTree, ax: Axes, duane: bool = False) -> None:
    fit.plot(ax, duane=duane)
    unit = time_unit(asked.data, asked.unit)
    what = asked.worded("Time per event so far" if duane else "Mean number of events")
    ax.set_xlabel(literal(time_label(asked.data, asked.unit, "Age")))
    ax.set_ylabel(literal(f"{what} ({unit})") if duane else what)


def _power_law(asked: Request, script: Script) -> Table:
    say, shape, trend = asked.worded, script["shape"].value, sound(script, "trend")
    now, unit = script["now"].value, time_unit(asked.data, asked.unit)
    rows = [
        ["Shape, which is 1 for a steady rate", with_interval(shape)],
        [
            f"{say('Events per subject')} per {asked.period.name}, now",
            with_interval(script["rate_now"].value),
        ],
        [f"{say('Mean time between events')}, now, in {unit}", with_interval(now.loc["mtbf"])],
    ]
    by_shape = int(shape.lower > 1) - int(shape.upper < 1)
    by_test = 0 if not _rejects(script, "trend") else 1 if trend.statistic > 0 else -1
    footnote = POWER_LAW + _OTHER_VIEW * (by_shape != by_test)
    return Table(
        "The power law (Crow-AMSAA)", ["Figure", "Estimate (95% interval)"], rows, say(footnote)
    )


def trend_section(asked: Request, script: Script) -> list[Block]:
    say, verdict = asked.worded, Paragraph(_trend(asked, script))
    if (fit := sound(script, "process")) is None:
        reason = script["process"].reason or "It did not converge."
        return [verdict, Paragraph(f"No power law could be fitted. {reason}")]
    test, caption = sound(script, "shape_test"), "The observed mean, and a power law"
    if _rejects(script, "shape_test"):
        caption += (
            f". That does not follow it ({p_value(test.pvalue)}), so its figures are left out."
        )
    else:
        caption += "." if test is None else f", which follows it ({p_value(test.pvalue)})."
    picture = figures.of_result(functools.partial(_fitted, asked, fit))
    fitted = Figure(picture, "The observed and the fitted mean, by age.", caption)
    if _rejects(script, "shape_test"):
        return [verdict, fitted]
    return [
        verdict,
        _power_law(asked, script),
        *items(map(say, script["process"].remarks)),
        fitted,
        Figure(
            figures.of_result(functools.partial(_fitted, asked, fit, duane=True)),
            say("The time per event so far, against age, on logarithmic axes."),
            "The Duane plot, on which a power law is a line, and a steady rate a level one.",
        ),
    ]


def _other_shapes(asked: Request, script: Script) -> list[Block]:
    rows = []
    for prefix, name in _SHAPES.items():
        found = sound(script, f"{prefix}forecast")
        tests = (sound(script, prefix + step) for step in ("shape_test", "backtest"))
        pvalues = ["Not tested" if test is None else p_value(test.pvalue) for test in tests]
        rows.append(
            [name.capitalize(), "Not available" if found is None else _total(found), *pvalues]
        )
    head = ["Shape", asked.worded("Events (95% interval)"), "Test of the shape", "Back-test"]
    footnote = (
        "A small p-value speaks against a shape. The shapes were chosen after seeing the data, "
        "which no interval allows for."
    )
    blocks: list[Block] = [Table("The forecast under other shapes", head, rows, footnote)]
    if (spline := sound(script, "spline_process")) is not None:
        picture = figures.of_result(functools.partial(_fitted, asked, spline))
        caption = "The spline. Past the oldest age it keeps the mean rate of its last piece."
        blocks.append(Figure(picture, "The observed mean and the spline, by age.", caption))
    return blocks


def forecast_section(asked: Request, script: Script) -> list[Block]:
    say = asked.worded
    if (prefix := _trusted(script)) is None:
        text = f"{_without_forecast(asked, script)} The table shows how far the models differ."
        return [Paragraph(text), *_other_shapes(asked, script)]
    if (found := sound(script, f"{prefix}forecast")) is None:
        return [Paragraph(f"Not available. {script['forecast'].reason or 'It did not converge.'}")]
    units = [
        [
            str(name),
            number(row.age, 4),
            count(row.events),
            number(row.expected),
            "over 0.99" if row.chance > 0.99 else number(row.chance, 2),
        ]
        for name, row in script[f"{prefix}most_at_risk"].value.iterrows()
    ]
    text = say("Each subject is taken to go on for the next ")
    text += f"{_ahead(asked)}, from when it was last observed. "
    if (past := sound(script, f"{prefix}backtest")) is None:
        text += f"It could not be tried on the past. {script[f'{prefix}backtest'].reason}"
    else:
        text += (
            f"Made that much earlier, the forecast would have been {_total(past)}, and "
            f"{count(past.observed)} came."
        )
    age = time_label(asked.data, asked.unit, "Age")
    head = [say("Subject"), age, say("Events so far"), "Expected", say("Chance of an event")]
    return [
        Paragraph(text),
        *items(map(say, script[f"{prefix}forecast"].remarks)),
        Figure(
            figures.of_result(lambda ax: found.plot(ax).set_xlabel(say("Events")), 2.8),
            "A bar for the chance of each total, with the interval marked.",
            "The totals that may come, allowing for chance and for the error of the fit.",
        ),
        *(_other_shapes(asked, script) if fits_badly(script) else ()),
        Table(say("The subjects most at risk"), head, units, FORECAST),
    ]
