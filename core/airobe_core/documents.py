"""Reading TOML and JSON files into models."""

import json
import tomllib
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel, ValidationError

from airobe_core.errors import InputError

M = TypeVar("M", bound=BaseModel)


def load_toml(path: Path, model: type[M]) -> M:
    try:
        return _validate(path, tomllib.loads(path.read_text(encoding="utf-8-sig")), model)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {error}") from None


def load_json(path: Path, model: type[M]) -> M:
    try:
        return _validate(path, json.loads(path.read_bytes()), model)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {error}") from None


def _validate(path: Path, content: object, model: type[M]) -> M:
    try:
        return model.model_validate(content, extra="forbid", context={"folder": path.parent})
    except ValidationError as error:
        lines = [f"{path}: {'.'.join(map(str, e['loc']))}: {e['msg']}" for e in error.errors()]
        raise InputError("\n".join(lines)) from None
