"""With no groups to compare: are events speeding up, how many will come, and at what cost?"""

import functools

from pcjax._core.types import PyTree
from pcjax.present._report import figures, html
from pcjax.present._report.request import Request
from pcjax.present._report.script import Script
from pcjax.present._words import count, number, p_value, time_unit, with_interval

_LEVEL = 0.05


def _value(script: Script, step: str) -> PyTree:
    value = script[step].value
    return value if value is not None and getattr(value, "converged", True) else None


def _ahead(asked: Request) -> str:
    if (asked.ahead, "year") == asked.period:
        return "year"
    return f"{asked.ahead:g} {time_unit(asked.data, asked.unit)}"


def _trend(script: Script) -> str:
    if (test := _value(script, "trend")) is None:
        return "The data are too few to say whether events are speeding up."
    if test.pvalue >= _LEVEL:
        return f"There is no clear sign that events speed up or slow down ({p_value(test.pvalue)})."
    way = "speeding up" if test.statistic > 0 else "slowing down"
    return f"Events are {way} with age ({p_value(test.pvalue)})."


def _amount(value: float) -> str:
    return count(round(float(value))) if value >= 10 else number(value, 2)


def answers(asked: Request, script: Script) -> list[str]:
    if "forecast" not in script:
        return []
    if (found := _value(script, "forecast")) is None:
        return [_trend(script)]
    lower, upper = map(count, found.interval())
    sentence = (
        f"Expect about {_amount(found.total)} more in the next {_ahead(asked)}, and with 95% "
        f"certainty from {lower} to {upper}."
    )
    if found.cost is not None:
        lower, upper = map(_amount, found.cost_interval())
        sentence += f" They will cost about {_amount(found.cost)} ({lower} to {upper})."
    fit, past = _value(script, "shape_test"), _value(script, "backtest")
    if any(test is not None and test.pvalue < _LEVEL for test in (fit, past)):
        sentence += " But the model behind that fits the past badly, so do not rely on it."
    return [_trend(script), sentence]


def trend_section(asked: Request, script: Script) -> str:
    if (fit := _value(script, "process")) is None:
        reason = script["process"].reason or "It did not converge."
        return html.paragraph(f"{_trend(script)} No power law could be fitted. {reason}")
    now, unit = script["now"].value, time_unit(asked.data, asked.unit)
    rows = [
        ["Shape: above 1 is wear, and below 1 improvement", with_interval(script["shape"].value)],
        [
            f"Events per unit per {asked.period[1]}, now",
            with_interval(script["rate_now"].value),
        ],
        [f"Mean time between events, now, in {unit}", with_interval(now.loc["mtbf"])],
    ]
    caption = "The power law should follow the observed mean."
    if (test := _value(script, "shape_test")) is not None:
        caption += f" It {'does not' if test.pvalue < _LEVEL else 'does'} ({p_value(test.pvalue)})."
    return (
        html.paragraph(_trend(script))
        + html.table("The power law (Crow-AMSAA)", ["Figure", "Estimate (95% interval)"], rows)
        + html.figure(figures.of_result(fit.plot), "The observed and the fitted mean.", caption)
        + html.figure(
            figures.of_result(functools.partial(fit.plot, duane=True)),
            "The time per event so far, against age, on logarithmic axes.",
            "The Duane plot. A line that falls means that events come ever faster.",
        )
    )


def forecast_section(asked: Request, script: Script) -> str:
    if (found := _value(script, "forecast")) is None:
        return html.paragraph(f"Not available. {script['forecast'].reason}")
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
    text = (
        f"Each unit is taken to run for the next {_ahead(asked)}, from when it was last observed."
    )
    if (past := _value(script, "backtest")) is not None:
        lower, upper = map(count, past.interval())
        text += (
            f" Made that much earlier, the forecast would have been {_amount(past.total)} events "
            f"({lower} to {upper}), and {count(past.observed)} came."
        )
    return (
        html.paragraph(text)
        + html.items(dict.fromkeys(message for message, _ in script["forecast"].warnings))
        + html.figure(
            figures.of_result(found.plot, 2.8),
            "A bar for the chance of each total, with the interval marked.",
            "The totals that may come, allowing for chance and for the error of the fit.",
        )
        + html.table(
            "The units most at risk",
            ["Unit", "Age", "Events so far", "Expected", "Chance of an event"],
            units,
        )
    )
