"""Personal links. Each holds a key, of which the coordinator keeps only a digest."""

import hashlib
import logging
import secrets
from pathlib import Path
from typing import Literal

from airobe_core.documents import load_json
from airobe_core.errors import InputError
from airobe_core.fields import Model, Name

log = logging.getLogger(__name__)


class Links(Model):
    """The file's content: SHA-256 digests, in hex."""

    format: Literal[1] = 1
    members: dict[Name, str] = {}
    operator: str | None = None  # lets the demo take orders, though its dashboard has no token


def new_key() -> str:
    return secrets.token_hex(24)


def digest(key: bytes) -> str:
    return hashlib.sha256(key).hexdigest()


def member_link(dashboard_url: str, key: str) -> str:
    """A browser sends a fragment to no server, so the key is in no log and no referrer."""
    return f"{dashboard_url.rstrip('/')}/member/#{key}"


class LinkWatch:
    """Follows the file, which need not exist, so that a link is dead as soon as it is replaced."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._stamp: tuple[int, int, int] | None = None
        self._sites: dict[str, str] = {}
        self._operator: str | None = None

    def site_of(self, key: bytes) -> str | None:
        self._refresh()
        return self._sites.get(digest(key))

    def is_operator(self, key: bytes) -> bool:
        self._refresh()
        return digest(key) == self._operator

    def _refresh(self) -> None:
        try:
            status = self._path.stat()
            stamp = (status.st_ino, status.st_mtime_ns, status.st_size)
        except OSError:
            stamp = None
        if stamp != self._stamp:
            self._stamp, links = stamp, Links()
            try:
                links = load_json(self._path, Links) if stamp else links
            except InputError as error:
                log.error("no member's link works: %s", error)
            self._sites, self._operator = {held: site for site, held in links.members.items()}, links.operator
