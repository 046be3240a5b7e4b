"""An argument as it is spelled on the command line."""

from collections.abc import Mapping


def flags_for(name: str, value: object) -> list[str]:
    flag = f"--{name.replace('_', '-')}"
    if isinstance(value, bool):
        return [flag] if value else ["--monthfirst"] * (name == "dayfirst")
    if (
        isinstance(value, tuple)
        and name in ("event", "died", "count")
        and not isinstance(value[-1], str)
    ):
        values = value[1] if isinstance(value[1], list | tuple) else [value[1]]
        return [flag, f"{value[0]}={','.join(map(str, values))}"]
    if isinstance(value, Mapping):
        return [flag, ",".join(f"{column}={time:g}" for column, time in value.items())]
    if isinstance(value, list | tuple):
        return (
            [flag, ",".join(value)]
            if name == "wide"
            else [p for item in value for p in (flag, item)]
        )
    if value == "none" and name in ("id", "event"):  # a column of that name, in another case
        return [flag, "NONE"]
    return [flag, "none" if value is None else str(value)]
