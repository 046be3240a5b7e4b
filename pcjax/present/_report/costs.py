"""What the events have cost so far."""

import numpy as np

from pcjax._core.types import Axes
from pcjax.present._blocks import Block, Figure, Paragraph, Table, items
from pcjax.present._drawing import literal
from pcjax.present._report import figures
from pcjax.present._report.analysis import sound
from pcjax.present._report.request import Request
from pcjax.present._report.script import Script
from pcjax.present._words import amount, count, time_label

_MOST_LISTED = 10


def _costliest(asked: Request, script: Script) -> Table:
    costs, events = (script[step].value for step in ("cost_by_subject", "events_by_subject"))
    ids, say = asked.data.ids, asked.worded
    order = np.argsort(-costs, kind="stable")
    rows = [
        [str(i if ids is None else ids[i]), count(events[i]), amount(costs[i])]
        for i in order[asked.data.weights[order] > 0][:_MOST_LISTED]
    ]
    head = [say("Subject"), say("Events so far"), "Cost so far"]
    return Table(say("The subjects that have cost most"), head, rows)


def costs_section(asked: Request, script: Script) -> list[Block]:
    say, total = asked.worded, script["total_cost"].value
    events = script["everyone"].value.events.iloc[0]
    text = say(f"The {count(events)} events have cost {amount(total)} in all")
    text += f", or {amount(total / events)} each on average." if events else "."
    text += " That is net of credits." * bool(np.any(getattr(asked.data, "cost", 0) < 0))
    section: list[Block] = [Paragraph(text)]
    if (fits := sound(script, "cost_fits")) is not None:

        def draw(ax: Axes) -> None:
            fits.plot(ax)
            ax.set_xlabel(literal(time_label(asked.data, asked.unit)))

        caption = say("The cost per subject so far, with pointwise 95% intervals.")
        section.append(Figure(figures.of_result(draw), "The mean cost, by time.", caption))
        section += items(map(say, script["cost_fits"].remarks))
    # A trial's page names no patient.
    return section + [_costliest(asked, script)] * (asked.is_fleet and asked.data.n_subjects > 1)
