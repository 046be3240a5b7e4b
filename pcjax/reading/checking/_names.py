"""What a column's name suggests. It breaks ties between readings that the contents allow."""

import re

from pcjax._core.names import fold

KNOWN_NAMES = ("id", "usubjid", "time", "count", "event", "status", "stop", "gap", "left", "tested")
# For each role, patterns of names from the likeliest down.
_NAMES = {
    "id": (
        "id|usubjid",
        r"(subj|subject|patient|record|participant|unit|system|pat|pt)[\W_]?(id|no|number)?",
        r".*[_. ]id|serial.*|machine|engine|aircraft",
    ),
    "left": ("left|l|lower",),
    "right": ("right|r|u|upper",),
    "tested": ("(n.?)?(tested|examined|tot|total)",),
    "start": (r"t?[\W_]?start|from|time\W?[01]|t0|begin",),
    "gap": (r"gap.*|interarrival.*|tbf",),
    "time": (
        r"time|t?[\W_]?stop|time\W?2",
        "ady|astdy|adt|astdt|aval|onset.*|period",
        r"(visit|event|obs|exam).?(time|date|day)|t|days?|weeks?|months?|years?|hours?|date",
        "visit",
        r"(?!follow|fu|end|entry|base|rand|start|birth).*(time|date|day|week|month).*",
    ),
    "followup": (
        r"follow.?up.*|fu(time|.?days?)?|end(.?(date|time|day))?|last.?(seen|contact)",
        "trtdurd|eos(dy|dt)|trtedt",
    ),
    "baseline": (r"baseline.*|entry.*|enrol.*|rand.*|trtsdt|rfstdtc|start.?date|b",),
    "count": (r"counts?|n.?events|events|(n.?)?positive|pos", r".*count|count[_ .].*|cum.*|aval"),
    "event": (r"event|status|delta|fail(ure|ed)?", r"cnsr|cens(?!us).*"),
    "died": (r"died|dead|death|dthfl",),
    "death_time": (r"dth(dt|dy)c?|(death|died).?(date|day|time|on)|date.?of.?death",),
    "exposure": (r"exposure.*|(person|patient|pt).?(time|years|days)|pyrs?|.*at.?risk|offset",),
    "end": (r"resolved.*|resolution.*|discharge.*|aendy|aendt|recover.*",),
    "counter": (r"enum|order|seq.*|(event|visit).?(no|num|number)",),
    "weights": (r"n|freq(uency)?",),
}


def rank_of(name: str, role: str) -> int | None:
    """0 for the likeliest names of this role, more for less likely ones, and None for others."""
    return next((i for i, p in enumerate(_NAMES[role]) if re.fullmatch(p, fold(name))), None)


def suggests_another(name: str, role: str) -> bool:
    return rank_of(name, role) is None and any(rank_of(name, other) == 0 for other in _NAMES)
