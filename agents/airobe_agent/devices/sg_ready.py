"""SG Ready's rule: a heat pump is blocked for two hours at most, and is then left free for as long."""

import logging
from contextlib import suppress
from pathlib import Path
from typing import Literal

from pydantic import ValidationError

from airobe_core.errors import InputError
from airobe_core.fields import Model
from airobe_core.slots import HOUR_S
from airobe_core.textfiles import MEGABYTE, read_bytes, write_text

log = logging.getLogger(__name__)

FILE_NAME = "sg-ready.json"
LONGEST_BLOCK_S = 2 * HOUR_S
SHORTEST_BREAK_S = 300  # in less a compressor has hardly started, so the block goes on


class _Kept(Model):
    format: Literal[1] = 1
    blocked_s: dict[str, float]


class Blocks:
    """When each load's last block began. With a folder, that survives restarts."""

    def __init__(self, state_dir: Path | None) -> None:
        self._path = state_dir / FILE_NAME if state_dir else None
        self._blocked_s: dict[str, float] = {}
        self._lifted_s: dict[str, float] = {}
        if self._path and self._path.exists():
            with suppress(InputError, ValidationError):
                self._blocked_s = dict(_Kept.model_validate_json(read_bytes(self._path, MEGABYTE)).blocked_s)

    def lift(self, load_id: str, now_s: float) -> None:
        """Note that no block is wanted."""
        self._lifted_s.setdefault(load_id, now_s)

    def may_block(self, load_id: str, now_s: float) -> bool:
        """Note that a block is wanted, and say whether the rule allows it."""
        since_s, lifted_s = self._blocked_s.get(load_id), self._lifted_s.pop(load_id, now_s)
        if (
            since_s is None
            or not -SHORTEST_BREAK_S < now_s - since_s < 2 * LONGEST_BLOCK_S
            or (lifted_s - since_s < LONGEST_BLOCK_S and now_s - lifted_s >= SHORTEST_BREAK_S)
        ):
            self._blocked_s[load_id] = since_s = now_s
            self._save()
        return now_s - since_s < LONGEST_BLOCK_S

    def _save(self) -> None:
        if self._path:
            try:
                write_text(self._path, _Kept(blocked_s=self._blocked_s).model_dump_json())
            except InputError as error:  # a disk that fails does not stop the control
                log.warning("%s", error)
