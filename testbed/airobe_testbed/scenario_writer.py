"""Writing a scenario's folder."""

import json
from collections.abc import Iterator, Mapping
from datetime import date, time
from pathlib import Path
from typing import Any

from airobe_core.tables.standard import write_table
from airobe_core.textfiles import write_text
from airobe_core.timetable import TimeTable
from airobe_testbed.scenario import ScenarioSpec


def write_scenario(
    folder: Path,
    spec: ScenarioSpec,
    histories: Mapping[str, TimeTable],
    prices: TimeTable,
    weather: TimeTable | None,
) -> Path:
    """Write the tables to the spec's paths, which are relative to `folder`. Returns the TOML file."""
    for site in spec.sites:
        write_table(folder / site.history, histories[site.id])
    if isinstance(spec.prices, Path):
        write_table(folder / spec.prices, prices)
    if spec.weather and weather is not None:
        write_table(folder / spec.weather, weather)
    content = spec.model_dump(exclude_defaults=True, exclude={"weather"} if weather is None else None)
    # Last, so that a scenario file never names a table that is not there.
    path = folder / "scenario.toml"
    write_text(path, toml_text(content))
    return path


def toml_text(content: Mapping[str, Any], comments: Mapping[str, str] | None = None) -> str:
    """Keys that are None are left out. A comment, given by its dotted key, follows that key's first use."""
    return "".join(f"{line}\n" for line in _toml_lines(content, "", dict(comments or {})))


def _toml_lines(table: Mapping[str, Any], prefix: str, comments: dict[str, str]) -> Iterator[str]:
    nested = {}
    for name, value in table.items():
        if isinstance(value, dict) or (isinstance(value, list) and value and isinstance(value[0], dict)):
            nested[name] = value
        elif value is not None:
            comment = comments.pop(prefix + name, None)
            yield f"{name} = {_toml_value(value)}" + (f"  # {comment}" if comment else "")
    for name, value in nested.items():
        if isinstance(value, dict):
            yield f"[{prefix}{name}]" if prefix else f"\n[{name}]"
            yield from _toml_lines(value, f"{prefix}{name}.", comments)
        else:
            for item in value:
                yield f"\n[[{prefix}{name}]]"
                yield from _toml_lines(item, f"{prefix}{name}.", comments)


def _toml_value(value: object) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml_value, value))}]"
    if isinstance(value, date | time):
        return value.isoformat()
    # JSON's strings, numbers and booleans are also TOML's, but for DEL.
    text = json.dumps(value.as_posix() if isinstance(value, Path) else value, ensure_ascii=False)
    return text.replace("\x7f", "\\u007f")
