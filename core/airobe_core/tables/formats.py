"""What a kind of table looks like, and what the user says about one file.

Headers are matched by regular expressions over their `key`: the lower-case letters and digits, with
or without the unit. "Day-ahead Price [EUR/MWh]" matches both `dayaheadprice` and `dayaheadpriceeurmwh`.
"""

import re
import unicodedata
from dataclasses import dataclass
from typing import Literal, TypeAlias

from airobe_core.errors import InputError
from airobe_core.tables.units import Quantity

DateOrder: TypeAlias = Literal["dmy", "mdy", "ymd"]
Decimal: TypeAlias = Literal["point", "comma"]
Readings: TypeAlias = Literal["counter", "interval"]
Marks: TypeAlias = Literal["start", "end"]

ANY_TIME = (
    r"(interval|period|local|utc)?(time|timestamp|datetime|date|start|starttime|from|datum|tid|tijd|zeit)"
    r"(start|local|utc)?|ts|epoch|unixtime|zeitstempel|tidpunkt|tijdstip"
)


class UnsettledError(InputError):
    """The file can be read in more than one way. The text names the flag that settles it."""


def key(text: str) -> str:
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKD", text).casefold())


class RepeatedTimeError(InputError):
    """Rows of one time disagree. The reader may know better why."""


def exactly(header: str) -> str:
    """The pattern for a header that the user named."""
    return re.escape(key(header))


@dataclass(frozen=True)
class Column:
    """A column of the result. Several of the same name are added up."""

    name: str
    header: str
    quantity: Quantity
    unit: str | None = None  # where neither the file nor the user names one
    required: bool = True
    summed: bool = False  # add up all headers that match, such as phases; otherwise only one may
    readings: Readings | None = None  # of energy; None: tell from the values
    where: tuple[str, str] | None = None  # only rows where this header's cell has a key that matches this
    marks: Marks | None = None  # where it differs from the format's, as for the preceding hour's radiation
    either_sign: bool = False  # a flow in one direction, which some exports write as negative numbers


@dataclass(frozen=True)
class Format:
    name: str
    columns: tuple[Column, ...]
    time: str = ANY_TIME  # cells may be ranges, "start - end"; a zone in the header or in the cells wins
    clock: str | None = None  # the time of day, where it has a column of its own
    marks: Marks | None = "start"  # which end of its interval a row's time names; None: tell from the file
    timezone: str | None = None  # the zone that the publisher always uses
    date_order: DateOrder | None = None
    unit_column: str | None = None
    series: str | None = None  # a column that tells areas or meters apart; `Options.series` picks one
    series_flag: str = "--area"
    kinds_mend: str = ""  # another way than --where to choose among rows of one time
    zero_where: tuple[str, str] | None = None  # as `Column.where`: rows in which empty means zero
    on_change: bool = False  # a row is written only when the value changes


@dataclass(frozen=True)
class Options:
    """One field for each flag that a refusal can name."""

    timezone: str | None = None
    slot_minutes: int | None = None  # None: the file's own step, rounded up to 15, 30 or 60 minutes
    series: str | None = None
    unit: str | None = None
    date_order: DateOrder | None = None
    decimal: Decimal | None = None
    readings: Readings | None = None
    marks: Marks | None = None
    step_seconds: int | None = None  # the result's step, where it is shorter than a slot
    where: tuple[str, ...] = ()  # COLUMN=TEXT: only such rows are read
