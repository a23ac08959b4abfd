"""pydantic's errors in the words of someone who edits a file."""

import difflib
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, TypeAlias, Union, get_args, get_origin

from pydantic import BaseModel, RootModel, ValidationError
from pydantic_core import ErrorDetails

KeyPath: TypeAlias = tuple[str | int, ...]

_MOST_EXPLAINED = 200
_TABLE = "should be a table of keys and values"
_NUMBER = "should be a number, with a decimal point and no unit"
_DATE = "should be a date such as 2025-06-02"
# By the start of pydantic's name for the error.
_WORDING = {
    "missing": "missing; add it",
    "string_type": "should be text; put it in quotes",
    "path_type": "should be a path in quotes",
    "float_": _NUMBER,
    "int_": "should be a whole number",
    "bool_": "should be true or false",
    "date_": _DATE,
    "model_": _TABLE,
    "dict_type": _TABLE,
    "list_type": "should be a list; in TOML, each table of a list starts with [[double brackets]]",
    "tuple_type": "should be a list",
}


@dataclass(frozen=True)
class _Place:
    keys: KeyPath  # as in the file, without the names that pydantic gives to a union's members
    owner: type[BaseModel] | None  # the model that the last key belongs to
    union: KeyPath | None  # where a union was entered


def explain(error: ValidationError, model: type[BaseModel], content: Any) -> list[str]:
    """One line for each mistake, unknown keys first, as they often cause the others."""
    details = error.errors(include_url=False)[:_MOST_EXPLAINED]
    placed = [(_locate(model, detail["loc"]), detail) for detail in details]
    lines: dict[KeyPath, str] = {}
    for place, detail in placed:
        if detail["type"] == "extra_forbidden":
            meant, lines[place.keys] = _unknown_key(place, model)
            lines.setdefault((*place.keys[:-1], meant), "")  # not also reported as missing
    # A value that fits no member of a union fails once for each; the deepest failure is the real one.
    entered = {place.union for place, _ in placed if place.keys != place.union}
    for place, detail in sorted(placed, key=lambda pair: pair[1]["type"].endswith("_type")):
        if not (place.keys in entered and detail["type"].endswith("_type")):
            keys, text = _reword(place, detail)
            if not lines.get(keys) and (keys not in lines or detail["type"] != "missing"):
                lines[keys] = text
    return [f"{spell(keys, content)}: {text}" if keys else text for keys, text in lines.items() if text]


def spell(keys: KeyPath, content: Any) -> str:
    """A key's path, with a list's item named by its id if it has one: sites["barn"].battery."""
    text = ""
    for key in keys:
        try:
            content = content[key]
        except (LookupError, TypeError):
            content = None
        if isinstance(key, str):
            text += "." + (key if re.fullmatch(r"[\w-]{1,64}", key) else repr(key[:64]))
        elif isinstance(content, dict) and isinstance(content.get("id"), str):
            text += f"[{content['id'][:64]!r}]"
        else:
            text += f"[{key}]"
    return text.removeprefix(".")


def _reword(place: _Place, detail: ErrorDetails) -> tuple[KeyPath, str]:
    kind, context = detail["type"], detail.get("ctx", {})
    if kind.startswith("union_tag_"):
        keys = (*place.keys, context["discriminator"].strip("'"))
        if kind == "union_tag_not_found":
            return keys, "missing; add it"
        return keys, _choices(context["tag"], context["expected_tags"])
    if kind in ("literal_error", "enum"):
        return place.keys, _choices(detail["input"], context["expected"])
    wording = next((text for start, text in _WORDING.items() if kind.startswith(start)), None)
    return place.keys, wording or re.sub(r"^(Value error,|Assertion failed,|Input) ", "", detail["msg"])


def _choices(given: object, expected: str) -> str:
    words = re.findall("'([^']*)'", expected)
    if isinstance(given, str) and not words:
        return f"should be {expected}, without quotes"
    meant = _nearest(given, words) if isinstance(given, str) else None
    return f"should be {expected if ' or ' in expected else f'one of {expected}'}" + (
        f"; did you mean {meant!r}?" if meant else ""
    )


def _unknown_key(place: _Place, root: type[BaseModel]) -> tuple[str, str]:
    """The valid key that was probably meant, and the message."""
    key = str(place.keys[-1])
    valid = list(_fields(place.owner)) if place.owner else []
    meant = _nearest(key, valid)
    homes = [home for home, model in _tables(root, ()) if key in _fields(model) and model is not place.owner]
    here = tuple(part for part in place.keys[:-1] if isinstance(part, str))
    # In TOML a key belongs to the last [table] above it, which is easy to overlook.
    if (homes := [home for home in homes if home != here]) and _nearest(key, valid, 0.85) is None:
        where = f"under [{'.'.join(homes[0])}]" if homes[0] else "at the top, above the first table"
        return key, f"unknown key here; it belongs {where}" + (f", or did you mean {meant}?" if meant else "")
    if meant:
        return meant, f"unknown key; did you mean {meant}?"
    return (
        "",
        f"unknown key; remove it, or use one of {', '.join(valid)}" if valid else "unknown key; remove it",
    )


def _nearest(word: str, valid: Iterable[str], cutoff: float = 0.6) -> str | None:
    by_lower = {name.lower(): name for name in valid}
    word = word[:100].lower()
    close = difflib.get_close_matches(word, by_lower, 1, cutoff)
    longer = [name for name in by_lower if len(word) > 1 and word in name.split("_") and cutoff <= 0.6]
    return next((by_lower[name] for name in close + longer), None)


def _locate(model: type[BaseModel], loc: KeyPath) -> _Place:
    keys: list[str | int] = []
    annotation: Any = model
    owner, union = None, None
    for part in loc:
        members = _members(annotation)
        if len(members) > 1:
            annotation, union = next((m for m in members if _is_tagged(m, str(part))), Any), tuple(keys)
            continue
        if part == "[key]" and not _is_model(members[0]):
            break
        keys.append(part)
        owner = members[0] if _is_model(members[0]) else None
        items = [item for item in get_args(members[0]) if item is not ...]
        annotation = _fields(owner).get(str(part), Any) if owner else items[-1] if items else Any
    return _Place(tuple(keys), owner, union)


def _members(annotation: Any) -> list[Any]:
    """The types that a value may have, but for None."""
    if get_origin(annotation) is Annotated:
        return _members(get_args(annotation)[0])
    if get_origin(annotation) in (Union, UnionType):
        return [member for arg in get_args(annotation) if arg is not NoneType for member in _members(arg)]
    if _is_model(annotation) and issubclass(annotation, RootModel):
        return _members(_fields(annotation)["root"])
    return [annotation]


def _is_tagged(member: Any, tag: str) -> bool:
    if not _is_model(member):
        return get_origin(member) is not None and f"{get_origin(member).__name__}[" in tag
    literals = (get_args(field) for field in _fields(member).values() if get_origin(field) is Literal)
    return any(tag in values for values in literals) or member.__name__ in re.findall(r"\w+", tag)


def _is_model(annotation: Any) -> bool:
    return isinstance(annotation, type) and not get_origin(annotation) and issubclass(annotation, BaseModel)


def _fields(model: type[BaseModel]) -> dict[str, Any]:
    return {field.alias or name: field.annotation for name, field in model.model_fields.items()}


def _tables(annotation: Any, keys: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], type[BaseModel]]]:
    """Every model inside a type, with the keys that lead to it."""
    if not _is_model(annotation):
        for arg in get_args(annotation):
            yield from _tables(arg, keys)
    elif len(keys) < 5:
        yield keys, annotation
        for name, field in _fields(annotation).items():
            yield from _tables(field, (*keys, name))
