"""Value types that messages and configuration files share."""

import os
from datetime import date, time
from pathlib import Path
from typing import Annotated, Any, Literal, get_args
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    SecretStr,
    ValidationInfo,
    WithJsonSchema,
)

from airobe_core.slots import from_iso, to_iso

LARGEST = 1e6  # a gigawatt, or a gigawatt-hour: anything above it is a mistake
LAST_TIME_S = 7_258_118_400  # the year 2200


class Model(BaseModel):
    """Unknown fields are ignored in messages; `airobe_core.documents` refuses them in files."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, hide_input_in_errors=True, defer_build=True)


def _parse_time(value: Any, info: ValidationInfo) -> Any:
    if isinstance(value, str):
        return from_iso(value)
    if info.mode == "json":
        raise ValueError("a time is ISO 8601 text, such as 2025-06-02T10:00:00Z")
    return value


def _check_name(name: str) -> str:
    # A spreadsheet would run a cell that starts with one of these as a formula.
    if not name.isprintable() or name != name.strip() or name[0] in "=+-@":
        raise ValueError("use printable text that starts with none of = + - @ and has no space at either end")
    return name


def _check_timezone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"{name!r} is not a time zone; use a name such as Europe/Stockholm") from None
    return name


def _beside_file(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path())
    return folder / path.expanduser()


def _fetch_secret(value: Any, info: ValidationInfo) -> Any:
    match value:
        case {"env": str(name)}:
            if not os.environ.get(name):
                raise ValueError(f"the environment variable {name} is not set; set it")
            return os.environ[name]
        case {"file": str(name)}:
            path = _beside_file(Path(name), info)
            try:
                return path.read_text(encoding="utf-8").strip()
            except (OSError, UnicodeError) as error:
                reason = getattr(error, "strerror", "it is not UTF-8 text")
                raise ValueError(f"cannot read {path}: {reason}") from None
        case dict():
            raise ValueError('write the secret as "text", { env = "NAME" } or { file = "PATH" }')
    return value


def _read_clock(value: Any) -> Any:
    if not isinstance(value, str | time):
        raise ValueError('write a time of day such as "07:00"')
    return "00:00" if value == "24:00" else value


def _check_clock(clock: time) -> time:
    if clock.tzinfo is not None or clock.second or clock.minute % 15:
        raise ValueError('write a local time on a quarter-hour, such as "07:00" or "22:30"')
    return clock


TimeOfDay = Annotated[time, BeforeValidator(_read_clock), AfterValidator(_check_clock)]
Weekday = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
WEEKDAYS: tuple[Weekday, ...] = get_args(Weekday)
Amount = Annotated[float, Field(ge=0, le=LARGEST)]
Signed = Annotated[float, Field(ge=-LARGEST, le=LARGEST)]
Day = Annotated[date, Field(ge=date(1971, 1, 1), le=date(2199, 1, 1))]
SlotMinutes = Literal[15, 30, 60]
Name = Annotated[str, Field(min_length=1, max_length=64), AfterValidator(_check_name)]
Timezone = Annotated[str, AfterValidator(_check_timezone)]
# Seconds since the epoch in Python, ISO 8601 in JSON.
Time = Annotated[
    float,
    Field(ge=0, le=LAST_TIME_S),
    BeforeValidator(_parse_time),
    PlainSerializer(to_iso, when_used="json"),
    WithJsonSchema({"type": "string", "format": "date-time"}),
]
# Relative to the file that names it.
LocalPath = Annotated[Path, AfterValidator(_beside_file)]
Secret = Annotated[SecretStr, BeforeValidator(_fetch_secret)]
