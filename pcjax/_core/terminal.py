"""Users' text, made safe to show."""

import re

# Control characters but the line feed, and the marks that reorder a line or break it.
_ACTIVE = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def printable(text: object) -> str:
    """The text with whatever a terminal would act on spelled out, as in \\x1b."""
    return _ACTIVE.sub(lambda match: match[0].encode("unicode_escape").decode(), str(text))
