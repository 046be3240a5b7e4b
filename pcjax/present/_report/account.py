"""What was read, and what was left out."""

from pcjax._core.account import RECORD, Reading, spans
from pcjax._core.names import in_a_list
from pcjax.data import feature_of
from pcjax.present._blocks import (
    Block,
    Figure,
    Paragraph,
    Table,
    items,
)
from pcjax.present._report import figures
from pcjax.present._report.request import Request
from pcjax.present._report.script import Script
from pcjax.present._words import count, time_label

_KINDS = {
    "panel": "The data are counts of new events at visits.",
    "status": "Each subject has one visit and a count of 0 or 1, so the data are taken as current "
    "status: whether an onset had come by an examination.",
    "events": "The data are the exact times of events.",
    "gaps": "The data are the times between successive events.",
}


def _source(reading: Reading) -> list[Block]:
    word = reading.row_word
    rows = [
        ["used" if fate == RECORD else fate, count(len(lines)), spans(lines)]
        for fate, lines in reading.lines.items()
        if len(lines)
    ]
    caption = f"Every {word} of {reading.source}" + f" ({reading.form})" * bool(reading.form)
    return [
        Table(caption, ["Fate", f"{word.capitalize()}s", "Which"], rows),
        Table("Its columns", ["Column", "Read as"], list(reading.columns.items())),
    ]


def _left_out(asked: Request) -> list[str]:
    data, notes = asked.timed, []
    if zero := int((data.weights == 0).sum()):
        notes.append(f"Subjects with weight 0, who are left out: {count(zero)}.")
    if unseen := float(data.weights @ ~data.observed):
        notes.append(f"Subjects never observed, who add nothing to the estimates: {count(unseen)}.")
    if ((data.weights != 0) & (data.weights != 1)).any():
        notes.append("Subjects have weights, and each counts that many times.")
    if feature_of(data, "time_off_risk"):
        notes.append(
            "Subjects are off risk during episodes. Rates and their ratios are per time at risk, "
            "and the mean curves are per subject watched."
        )
    if feature_of(data, "costs") and asked.by is not None:
        notes.append("The groups are compared in their numbers of events, and not in their costs.")
    if not asked.watched.whole:
        notes.append("Observation starts late or has holes. Only the time observed counts.")
    types = f"The types {in_a_list(data.event_types)} are added together."
    return [types] * (len(data.event_types) > 1) + list(map(asked.worded, notes))


def account_section(asked: Request, script: Script) -> list[Block]:
    reading, notes = script["reading"].value, _left_out(asked)
    body: list[Block] = [Paragraph(asked.worded(_KINDS[asked.kind]))]
    if reading is None:
        body.append(
            Paragraph("They were not read from a table here, so no rows are accounted for.")
        )
    else:
        body += _source(reading) + ([] if reading.subjects is None else _source(reading.subjects))
        notes += [f"Dates in {name}: {style}." for name, style in reading.dates.items()]
        notes += reading.notes
    data = script["trial"].value if asked.by else asked.data
    picture = figures.records(data, asked.by, time_label(data, asked.unit), asked.worded)
    caption = "Each line is a subject, without its id. A larger dot is a larger count."
    words = "A line for each subject's follow-up, with a dot wherever events were recorded."
    return [*body, *items(notes), Figure(picture, asked.worded(words), asked.worded(caption))]
