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
from pcjax.present._words import count, number, p_value, time_label, time_unit, with_interval

_SHAPES = {"": "power law", "loglinear_": "log-linear rate", "spline_": "spline"}


def _ahead(asked: Request) -> str:
    if (asked.ahead, "year") == asked.period[:2]:
        return "year"
    return f"{asked.ahead:g} {time_unit(asked.data, asked.unit)}"


def _trend(asked: Request, script: Script) -> str:
    if (test := sound(script, "trend")) is None:
        return asked.worded("The data are too few to say whether events are speeding up.")
    if test.pvalue >= LEVEL:
        finding = "There is no clear sign that events speed up or slow down"
    else:
        finding = f"Events are {'speeding up' if test.statistic > 0 else 'slowing down'} with age"
    return asked.worded(f"{finding} ({p_value(test.pvalue)}).")


def _amount(value: float) -> str:
    return count(round(float(value))) if value >= 10 else number(value, 2)


def _total(found: PyTree) -> str:
    lower, upper = map(count, found.interval())
    return f"{_amount(found.total)} ({lower} to {upper})"


def _alternative(script: Script) -> str:
    """The simplest other shape that fits; or if none does, the one that is freest to."""
    made = [prefix for prefix in OTHER_SHAPES if sound(script, f"{prefix}forecast")]
    if not made:
        return "No other shape could be fitted."
    passing = [
        prefix
        for prefix in made
        if sound(script, f"{prefix}shape_test") and not fits_badly(script, prefix)
    ]
    prefix = passing[0] if passing else made[-1]
    total = _total(script[f"{prefix}forecast"].value)
    if passing:
        return f"A {_SHAPES[prefix]} fits, and gives about {total}."
    return (
        f"A {_SHAPES[prefix]}, which is freer to follow the data, gives about {total}, though it "
        "does not pass the checks either."
    )


def answers(asked: Request, script: Script) -> list[str]:
    if "forecast" not in script:
        return []
    if (found := sound(script, "forecast")) is None:
        return [_trend(asked, script), "No forecast could be made; see below."]
    lower, upper = map(count, found.interval())
    sentence = (
        f"Expect about {_amount(found.total)} more in the next {_ahead(asked)}, and with 95% "
        f"certainty from {lower} to {upper}."
    )
    if found.cost is not None:
        lower, upper = map(_amount, found.cost_interval())
        sentence += f" They will cost about {_amount(found.cost)} ({lower} to {upper})."
    if fits_badly(script):
        sentence += " But the power law behind that fits the past badly, so do not rely on it. "
        sentence += _alternative(script)
    return [_trend(asked, script), sentence]


def _fitted(asked: Request, fit: PyTree, ax: Axes, duane: bool = False) -> None:
    fit.plot(ax, duane=duane)
    unit = time_unit(asked.data, asked.unit)
    what = asked.worded("Time per event so far" if duane else "Mean number of events")
    ax.set_xlabel(literal(time_label(asked.data, asked.unit, "Age")))
    ax.set_ylabel(literal(f"{what} ({unit})") if duane else what)


def trend_section(asked: Request, script: Script) -> list[Block]:
    say = asked.worded
    if (fit := sound(script, "process")) is None:
        reason = script["process"].reason or "It did not converge."
        return [Paragraph(f"{_trend(asked, script)} No power law could be fitted. {reason}")]
    now, unit = script["now"].value, time_unit(asked.data, asked.unit)
    rows = [
        ["Shape: above 1 is wear, and below 1 improvement", with_interval(script["shape"].value)],
        [
            f"{say('Events per subject')} per {asked.period.name}, now",
            with_interval(script["rate_now"].value),
        ],
        [f"{say('Mean time between events')}, now, in {unit}", with_interval(now.loc["mtbf"])],
    ]
    caption = "The power law should follow the observed mean."
    if (test := sound(script, "shape_test")) is not None:
        caption += f" It {'does not' if test.pvalue < LEVEL else 'does'} ({p_value(test.pvalue)})."
    head = ["Figure", "Estimate (95% interval)"]
    return [
        Paragraph(_trend(asked, script)),
        Table("The power law (Crow-AMSAA)", head, rows, say(POWER_LAW)),
        *items(say(message) for message, _ in script["process"].warnings),
        Figure(
            figures.of_result(functools.partial(_fitted, asked, fit)),
            "The observed and the fitted mean, by age.",
            caption,
        ),
        Figure(
            figures.of_result(functools.partial(_fitted, asked, fit, duane=True)),
            say("The time per event so far, against age, on logarithmic axes."),
            say("The Duane plot. A line that falls means that events come ever faster."),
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
    if (found := sound(script, "forecast")) is None:
        return [Paragraph(f"Not available. {script['forecast'].reason or 'It did not converge.'}")]
    units = [
        [
            str(name),
            number(row.age, 4),
            count(row.events),
            number(row.expected),
            number(row.chance, 2),
        ]
        for name, row in script["most_at_risk"].value.iterrows()
    ]
    text = say("Each subject is taken to go on for the next ")
    text += f"{_ahead(asked)}, from when it was last observed. "
    if (past := sound(script, "backtest")) is None:
        text += f"It could not be tried on the past. {script['backtest'].reason}"
    else:
        text += (
            f"Made that much earlier, the forecast would have been {_total(past)}, and "
            f"{count(past.observed)} came."
        )
    age = time_label(asked.data, asked.unit, "Age")
    head = [say("Subject"), age, say("Events so far"), "Expected", say("Chance of an event")]
    return [
        Paragraph(text),
        *items(say(message) for message, _ in script["forecast"].warnings),
        Figure(
            figures.of_result(lambda ax: found.plot(ax).set_xlabel(say("Events")), 2.8),
            "A bar for the chance of each total, with the interval marked.",
            "The totals that may come, allowing for chance and for the error of the fit.",
        ),
        *(_other_shapes(asked, script) if fits_badly(script) else ()),
        Table(say("The subjects most at risk"), head, units, FORECAST),
    ]
