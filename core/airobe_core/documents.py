"""Reading TOML and JSON files into models. Messages never repeat a value, which may be a secret."""

import json
import math
import re
import tomllib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from airobe_core.errors import InputError
from airobe_core.mistakes import KeyPath, explain, spell
from airobe_core.textfiles import MEGABYTE, decode, read_bytes

M = TypeVar("M", bound=BaseModel)

MAX_TOML_BYTES = 5 * MEGABYTE
MAX_JSON_BYTES = 128 * MEGABYTE
_MOST_SHOWN = 10
_LONGEST_KEY = re.compile(r"^[ \t\[]*(?:[^.=\n#\[]*\.){50}", re.MULTILINE)

# The first pattern that the broken line matches gives the mend.
_MENDS = (
    (r"^\s*```", "remove the code fence (```) around the text"),
    (r"[\u201c\u201d\u201e\u2018\u2019]", 'replace the curly quotes with straight ones (")'),
    (r"[\u00a0\u200b\u202f]", "replace the invisible or non-breaking space with a plain one"),
    (r'"[^"]*\\', "write paths with /, and any other backslash twice"),
    (r"[=:]\s*(True|False|TRUE|FALSE|yes|no)\b", "write true or false"),
)
_TOML_MENDS = (
    *_MENDS,
    (r"=\s*-?\d+,\d", "write numbers with a decimal point, and without grouping"),
    (r"=\s*(#.*)?$", "give the key a value, or remove the line"),
    (r"=\s*[-+.\d]", "write numbers like 0.5 without a unit, dates like 2025-06-02, and text in quotes"),
    (r"=", 'put text in quotes: key = "text"'),
    (r"", "a line is key = value, a [table] or a # comment"),
)
_JSON_MENDS = (
    *_MENDS,
    (r"(^|\s)(//|/\*|#)", "JSON has no comments; remove it"),
    (r"", "check the commas, brackets and double quotes there; no comma may come before } or ]"),
)


class _Repeated:
    """Stands for the values of a JSON key that is given twice."""


def load_toml(path: Path, model: type[M], changes: Mapping[str, Any] | None = None) -> M:
    """`changes` take the place of the file's keys; see `change_key`."""

    def parse(path: Path, text: str) -> Any:
        content = _parse_toml(path, text)
        for key, value in (changes or {}).items():
            if not change_key(content, key.split("."), plain(value)):
                raise InputError(f"{path}: {key} matches nothing in it; check the key, and the id in it")
        return content

    return _load(path, MAX_TOML_BYTES, parse, model)


def change_key(content: Any, keys: list[str], value: Any) -> bool:
    """Set a nested key, and say whether that changed any table.

    In a list of tables, the next key may be one table's id. Otherwise all are meant that have the table
    which the key lies in, so that `sites.battery.capacity_kwh` gives no site a battery.
    """
    key, *rest = keys
    if isinstance(content, list):
        tables = [table for table in content if isinstance(table, dict)]
        if rest and (named := [table for table in tables if table.get("id") == key]):
            return change_key(named[0], rest, value)
        return sum(change_key(table, keys, value) for table in tables if not rest or key in table) > 0
    if not isinstance(content, dict):
        return False
    if rest:
        return change_key(content.setdefault(key, {}), rest, value)
    content[key] = value
    return True


def load_json(path: Path, model: type[M]) -> M:
    return _load(path, MAX_JSON_BYTES, _parse_json, model)


def load_mapping(name: str, content: Mapping[str, Any], model: type[M]) -> M:
    """Keys that were given in Python, checked as a file's are. Messages call them by this name."""
    content = plain(content)
    return _validated(Path(name), content, list(_oddities(content, ())), model)


def plain(value: Any) -> Any:
    """A copy in which numpy's and pandas' values are Python's own."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    return [plain(item) for item in value] if isinstance(value, list | tuple) else value


def parse_request(body: bytes, model: type[M]) -> M:
    """JSON that asks for a change. An unknown key is refused: a misspelt `site` would mean every site."""
    try:
        return model.model_validate_json(body, extra="forbid")
    except ValidationError as error:
        first = error.errors()[0]
        reason = first["msg"].removeprefix("Value error, ")
        if first["type"] == "extra_forbidden":
            reason = f"unknown key; choose from {', '.join(model.model_fields)}"
        place = ".".join(map(str, first["loc"]))[:64]
        raise InputError(f"{place}: {reason}" if place else reason) from None


def _load(path: Path, limit_bytes: int, parse: Callable[[Path, str], Any], model: type[M]) -> M:
    text, _ = decode(path, read_bytes(path, limit_bytes))
    if not text.strip() and parse is _parse_json:
        raise InputError(f"{path}: the file is empty; check that it is the right one")
    try:
        content = parse(path, text)
        oddities = list(_oddities(content, ()))
    except RecursionError:
        raise InputError(f"{path}: brackets are nested too deeply; check that it is the right file") from None
    except ValueError:
        raise InputError(f"{path}: a number has thousands of digits; shorten it") from None
    return _validated(path, content, oddities, model)


def _validated(path: Path, content: Any, oddities: list[tuple[KeyPath, Any]], model: type[M]) -> M:
    _refuse(
        path, [f"{spell(keys, content)}: {_oddity(v)}" for keys, v in oddities if not isinstance(v, bool)]
    )
    try:
        result = model.model_validate(content, extra="forbid", context={"folder": path.parent})
    except ValidationError as error:
        _refuse(path, explain(error, model, content))
        raise
    # pydantic would take true for 1.
    numbers = [keys for keys, _ in oddities if type(_value_at(result, keys)) in (int, float)]
    _refuse(path, [f"{spell(keys, content)}: should be a number, not true or false" for keys in numbers])
    return result


def _refuse(path: Path, mistakes: list[str]) -> None:
    if len(mistakes) > _MOST_SHOWN:
        mistakes = [*mistakes[:_MOST_SHOWN], "and more"]
    if mistakes:
        raise InputError("\n".join(f"{path}: {mistake}" for mistake in mistakes))


def _parse_toml(path: Path, text: str) -> Any:
    if _LONGEST_KEY.search(text):  # tomllib's time grows with the square of a key's parts
        raise RecursionError
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        lines = text.rstrip("\n").split("\n")
        found = re.search(r"\(at line (\d+)", str(error))
        number = min(int(found[1]), len(lines)) if found else len(lines)
        line = lines[number - 1][:1000]
        named = re.match(r"\s*(\[+[\w.-]+\]+|[\w.-]+(?=\s*=\s*[^=\s]))", line)
        place = f"{path}, line {number}" + (f", {named[1]}" if named else "")
        if re.match("Cannot (overwrite|declare|redefine|mutate)|Duplicate", str(error)):
            raise InputError(f"{place}: given twice; keep one") from None
        raise InputError(f"{place}: not valid TOML; {_mend(line, _TOML_MENDS)}") from None


def _parse_json(path: Path, text: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_marking_repeats)
    except json.JSONDecodeError as error:
        line = text[max(error.pos - min(error.colno - 1, 60), 0) : error.pos + 60].partition("\n")[0]
        cut_short = not text[error.pos :].strip()
        mend = "it ends too early; close every bracket" if cut_short else _mend(line, _JSON_MENDS)
        raise InputError(
            f"{path}, line {error.lineno}, column {error.colno}: not valid JSON; {mend}"
        ) from None


def _mend(line: str, mends: tuple[tuple[str, str], ...]) -> str:
    return next(mend for pattern, mend in mends if re.search(pattern, line))


def _marking_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table = dict(pairs)
    if len(table) < len(pairs):
        table |= {key: _Repeated() for key, count in Counter(key for key, _ in pairs).items() if count > 1}
    return table


def _oddities(value: Any, keys: KeyPath) -> Iterator[tuple[KeyPath, Any]]:
    """Repeated keys, numbers that are not finite, and booleans."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _oddities(item, (*keys, key))
    elif isinstance(value, list):
        with suppress(OverflowError):  # long series of plain numbers are passed over at once
            if set(map(type, value)) <= {int, float} and math.isfinite(sum(value)):
                return
        for index, item in enumerate(value):
            yield from _oddities(item, (*keys, index))
    elif isinstance(value, bool | _Repeated) or (isinstance(value, float) and not math.isfinite(value)):
        yield keys, value


def _oddity(value: object) -> str:
    if isinstance(value, _Repeated):
        return "given twice; keep one"
    return "should be a finite number; write one, or leave an optional key out"


def _value_at(value: Any, keys: KeyPath) -> Any:
    for key in keys:
        try:
            value = getattr(value, str(key)) if isinstance(value, BaseModel) else value[key]
        except (AttributeError, LookupError, TypeError):
            return None
    return value
