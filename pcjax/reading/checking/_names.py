"""The ordinary names of each role. A name alone settles nothing; the contents must agree."""

import re

from pcjax._core.names import fold
from pcjax._parsing.layouts._times import LOGGED

KNOWN_NAMES = ("id", "usubjid", "time", "count", "event", "status", "stop", "gap", "left", "tested")
_SUBJECTS = (
    "subj|subject|patient|participant|person|pat|pt|animal|unit|system|machine|engine|aircraft"
    "|vehicle|truck|pump|rig|asset|device|serial"
)
_EVENTS = (
    "event|failure|seizure|fall|tumou?r|lesion|infection|attack|episode|exacerbation|relapse"
    "|recurrence|admission|claim|repair"
)
_UNITS = "hours?|days?|weeks?|months?|years?|miles|km|cycles"
# For each role, the names that say so, and then those that only hint at it.
_NAMES = {
    "id": (rf"id|usubjid|({_SUBJECTS}).?(id|no|num|number)?", r".*id|name|record.*|lru"),
    "left": ("left|l|lower", ""),
    "right": ("right|r|u|upper", ""),
    "tested": ("(n.?)?(tested|examined)", ""),
    "start": (r"t?[\W_]?start|from|time\W?[01]|t0|begin", ""),
    "gap": (r"gaps?(.?time)?|interarrival.*|tbf", ""),
    "time": (
        rf"t|t?[\W_]?stop|time\W?2|end|ady|astdy|adt|astdt|onset.*|elapsed"
        rf"|((visit|obs|exam|test|study|{_EVENTS}).?)?(time|date|datetime|{_UNITS})",
        rf"visit|period|aval|age|cum.*|.*(time|date|{_UNITS}).*",
    ),
    "exposure": (r"exposure.*|(person|patient|pt).?(time|years|days)|pyrs?|.*at.?risk", ""),
    "log_exposure": (rf"{LOGGED.pattern}.*", "offset|log"),
    "count": (
        rf"y|counts?|(n.?)?(positive|pos)|(n.?|num.?|cum.?)?({_EVENTS})s|(cum|{_EVENTS}).?counts?",
        r"n|aval|total|found|.*count.*|cum.*",
    ),
    "event": (rf"status|delta|fail|failed|{_EVENTS}", r"code|cnsr|cens(?!us).*"),
    "followup": (
        r"follow.?up.*|fu(time|.?days?)?|end(.?(date|time|day))?|last.?(seen|contact)"
        "|trtdurd|eos(dy|dt)|trtedt",
        "",
    ),
    "baseline": (r"baseline.*|entry.*|enrol.*|rand.*|trtsdt|rfstdtc|start(.?date)?", ""),
    "entry": (r"entry.*|enrol.*|start", ""),
    "died": (r"died|dead|death|dthfl|terminal", "alive|status|event|cnsr|cens(?!us).*"),
    "death_time": (r"dth(dt|dy)c?|(death|died).?(date|day|time|on)|date.?of.?death", ""),
    "end": (r"resolved.*|resolution.*|discharge.*|aendy|aendt|recover.*", ""),
    "cost": (r"costs?|price", r".*(cost|price|amount|spend|paid).*"),
    "weights": (
        r".*weight.*|(.*[\W_])?(wg?ts?|ipt?c?w)([\W_].*)?|s?w",
        r"n|freq(uency)?|qty|quantity",
    ),
    "length": (r"(.*[\W_])?(length|duration|exposure)([\W_].*)?", ""),
}


def says(name: str, role: str) -> bool:
    return bool(re.fullmatch(_NAMES[role][0], fold(name)))


def hints(name: str, role: str) -> bool:
    return says(name, role) or bool(re.fullmatch(_NAMES[role][1], fold(name)))


def hints_at_a_role(name: str) -> bool:
    """But for a weight, which has a question of its own and may well be a measurement."""
    return any(hints(name, role) for role in _NAMES) and not says(name, "weights")
