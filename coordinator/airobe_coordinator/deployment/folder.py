"""A deployment's folder. Everything in it is private, and belongs to the user who will read it."""

import fcntl
import os
import pwd
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from airobe_core.errors import InputError

# Root hands each part to the user that its service runs as; the id stands in where there is no such user.
_BROKER_USER, _DAEMON_USER = ("mosquitto", 1883), ("airobe", 10001)
_USERS = {"mosquitto": _BROKER_USER, "coordinator": _DAEMON_USER}


class Folder:
    """A deployment's files. Paths are relative to `root`."""

    def __init__(self, root: Path) -> None:
        self.root = root

    @contextmanager
    def locked(self) -> Iterator[None]:
        descriptor = os.open(self.root, os.O_RDONLY)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            yield
        finally:
            os.close(descriptor)

    def has(self, path: Path | str) -> bool:
        return (self.root / path).exists()

    def read(self, path: Path | str, default: str | None = None) -> str:
        if default is not None and not self.has(path):
            return default
        try:
            return (self.root / path).read_text(encoding="utf-8-sig")
        except UnicodeError:
            raise InputError(f"{self.root / path}: this is not UTF-8 text; save it as such") from None

    def write(self, path: Path | str, text: str) -> None:
        """All or nothing, and never readable by others, not even for a moment."""
        target = self.root / path
        self.make(Path(path).parent)
        descriptor, draft = tempfile.mkstemp(dir=target.parent, prefix=".draft-")
        try:
            with os.fdopen(descriptor, "w", encoding="utf-8") as file:
                file.write(text)
                file.flush()
                os.fsync(descriptor)
            hand_over(Path(draft), self._owner_of(Path(path)))
            Path(draft).replace(target)
        finally:
            Path(draft).unlink(missing_ok=True)

    def move_in(self, path: Path, source: Path) -> None:
        """Take over a file from the same disk."""
        self.make(path.parent)
        source.chmod(0o600)
        hand_over(source, self._owner_of(path))
        source.replace(self.root / path)

    def keep(self, path: Path | str, text: str) -> str:
        """What the file holds; `text` is written only if there is no file yet."""
        if not self.has(path):
            self.write(path, text)
        return self.read(path)

    def make(self, path: Path | str) -> None:
        if not self.has(path):
            self.make(Path(path).parent)
            owner = self._owner_of(Path(path))
            (self.root / path).mkdir(mode=0o700)
            hand_over(self.root / path, owner)

    def owner(self, part: str) -> tuple[int, int]:
        """The user and group of a top-level folder. Once it exists, new files in it get the same."""
        if self.has(part):
            status = (self.root / part).stat()
            return status.st_uid, status.st_gid
        if os.geteuid() != 0 or part not in _USERS:
            return os.geteuid(), os.getegid()
        name, fallback_id = _USERS[part]
        try:
            user = pwd.getpwnam(name)
        except KeyError:
            return fallback_id, fallback_id
        return user.pw_uid, user.pw_gid

    def _owner_of(self, path: Path) -> tuple[int, int]:
        # A site's files suit an agent's container, but the coordinator's user cannot enter `sites` itself.
        in_site = path.parts[0] == "sites" and len(path.parts) > 1
        return self.owner("coordinator" if in_site else path.parts[0])


def hand_over(path: Path, owner: tuple[int, int]) -> None:
    """Give a file to a user and a group, if we are root."""
    if os.geteuid() == 0:
        os.chown(path, *owner, follow_symlinks=False)
