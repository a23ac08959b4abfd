"""The file in which `airobe init --revoke` lists the sites that the coordinator must leave out."""

import logging
from pathlib import Path
from typing import Literal

from airobe_core.documents import load_json
from airobe_core.errors import InputError
from airobe_core.fields import Model, Name

log = logging.getLogger(__name__)


class Revocations(Model):
    """The file's content."""

    format: Literal[1] = 1
    sites: list[Name] = []


class RevocationWatch:
    """Follows that file, which need not exist, while the coordinator runs."""

    def __init__(self, path: Path) -> None:
        """Raises InputError if the file is damaged."""
        self._path = path
        self._stamp = self._read_stamp()
        self.sites = self._read()
        self.warnings: list[str] = []

    def changed(self) -> bool:
        """Read the file again if it has been written. A damaged one leaves the last list in force."""
        if (stamp := self._read_stamp()) == self._stamp:
            return False
        self._stamp = stamp
        try:
            self.sites, self.warnings = self._read(), []
        except InputError as error:
            self.warnings = [f"{self._path.name} is damaged; run `airobe init` on the deployment"]
            log.error("%s", error)
        return True

    def _read(self) -> frozenset[str]:
        return frozenset(load_json(self._path, Revocations).sites if self._stamp else ())

    def _read_stamp(self) -> tuple[int, int, int] | None:
        try:
            status = self._path.stat()
        except OSError:
            return None
        return status.st_ino, status.st_mtime_ns, status.st_size
