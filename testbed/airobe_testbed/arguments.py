"""Checks of arguments that come from Python, where a value may be of any type."""

import os
from collections.abc import Mapping
from pathlib import Path

from airobe_core.errors import InputError


def as_path(name: str, given: object, wanted: str) -> Path:
    """`wanted` tells what to give instead of anything that is no path."""
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"{name}: is a {type(given).__name__}; give {wanted}")
    return Path(given)


def keyed_by_text(given: object) -> bool:
    """Whether it is a dict whose keys could be a file's."""
    return isinstance(given, Mapping) and all(isinstance(key, str) for key in given)
