"""A way to read a table, with the evidence for it."""

from typing import NamedTuple


class Candidate(NamedTuple):
    """The `points` are rough logarithms of its odds, and `evidence` says where they come from."""

    points: float = 0.0
    options: dict[str, object] = {}
    evidence: tuple[str, ...] = ()
    kind: str = ""
    reader: str = ""
    doubts: tuple[str, ...] = ()  # what the contents cannot settle, with no rival to show for it

    def plus(self, other: "Candidate") -> "Candidate":
        return Candidate(
            self.points + other.points,
            self.options | other.options,
            self.evidence + other.evidence,
            other.kind or self.kind,
            other.reader or self.reader,
            self.doubts + other.doubts,
        )


def role(option: str, value: object, points: float, *reasons: str | bool) -> Candidate:
    """One column in one role. Reasons that are false are left out."""
    shown = "; ".join(reason for reason in reasons if isinstance(reason, str) and reason)
    return Candidate(
        points, {option: value}, (f"{option}={value!r}: {shown or 'nothing speaks against it'}",)
    )


def saturating(strength: float, convincing: float) -> float:
    """From 0 to 1, as a pattern's log odds against chance reach what is `convincing`."""
    return min(max(strength / convincing, 0.0), 1.0)
