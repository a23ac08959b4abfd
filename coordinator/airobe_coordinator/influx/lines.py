"""InfluxDB's line protocol. The client's `Point` is too slow for telemetry, and writes ints as ints."""

from collections.abc import Iterable, Mapping
from functools import lru_cache
from math import isfinite

PRECISION = "ms"

# A line cannot hold a line break, so it is spelt out.
_BREAKS = {"\n": r"\n", "\r": r"\r"}
_TAG = str.maketrans({",": r"\,", " ": r"\ ", "=": r"\=", **_BREAKS})
_STRING = str.maketrans({'"': r"\"", "\\": r"\\", **_BREAKS})


def line(
    measurement: str,
    tags: Mapping[str, str | None],
    fields: Mapping[str, float | bool | str | None],
    time_s: float,
) -> str | None:
    """One point, or None if no field has a value. None, NaN and empty tags are left out.

    Values may be anyone's text; the measurement and the keys must be plain words.
    Every number is written as a float, because a field keeps the type that it first had.
    """
    written = []
    for key, value in fields.items():
        if type(value) is float:  # nearly always, so it is asked first
            if isfinite(value):
                written.append(f"{key}={value!r}")
        elif value is None:
            continue
        elif isinstance(value, bool):
            written.append(f"{key}={value}")
        elif isinstance(value, str):
            written.append(f'{key}="{value.translate(_STRING)}"')
        elif isfinite(value):
            written.append(f"{key}={float(value)!r}")
    if not written:
        return None
    return f"{series(measurement, *tags.items())} {','.join(written)} {stamp(time_s)}"


def stamp(time_s: float) -> str:
    """A line's last part."""
    return str(round(time_s * 1000))


def present(lines: Iterable[str | None]) -> list[str]:
    """The lines of those points that have a value."""
    return [text for text in lines if text]


@lru_cache(maxsize=65_536)
def series(measurement: str, *tags: tuple[str, str | None]) -> str:
    """A line's first part."""
    return measurement + "".join(f",{key}={_tag(value)}" for key, value in sorted(tags) if value)


def _tag(value: str) -> str:
    # A final backslash cannot be written. No id ends with a space, so adding one confuses no two sites.
    return (f"{value} " if value.endswith("\\") else value).translate(_TAG)
