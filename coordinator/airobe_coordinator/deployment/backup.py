"""Backing up a deployment or a lone coordinator while it runs, and restoring it."""

import os
import shutil
import tempfile
import time
import tomllib
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple

from airobe_coordinator.config import STATE_FILE
from airobe_coordinator.deployment import archive
from airobe_coordinator.deployment.changes import apply, disk_errors_named, opened
from airobe_coordinator.deployment.folder import Folder, hand_over
from airobe_coordinator.deployment.manifest import MANIFEST
from airobe_core.daemon import sole_use
from airobe_core.errors import InputError, RunError

CONFIG = "coordinator/coordinator.toml"
BACKUPS = "backups"  # within a deployment
REPLACED = "replaced-"  # the start of the name of a folder that holds the state from before a restore
_LOCK = "lock"
_PRICES = "feeds/prices.json"  # outlives a restore: markets are asked for only a week back
_JOURNALS = ("-wal", "-shm", "-journal")


class Restored(NamedTuple):
    """What a restore did."""

    label: archive.Label
    whole: bool  # configuration and secrets too
    set_aside: Path | None


def read_config(path: Path) -> dict[str, Any]:
    """A coordinator's configuration as plain TOML: its secrets may be out of this shell's reach."""
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeError) as error:
        raise InputError(f"{path}: {error}; mend the file") from None


def locate_state(path: Path) -> tuple[str, Path]:
    """The community and the state folder of a deployment, or of a coordinator's configuration."""
    config = path / CONFIG if path.is_dir() else path
    keys = read_config(config)
    community, state_dir = keys.get("community"), keys.get("state_dir", "state")
    if not (isinstance(community, str) and isinstance(state_dir, str)) or "site" in keys:
        raise InputError(f"{config}: not a coordinator's configuration; give that, or a deployment's folder")
    return community, (config.parent / Path(state_dir).expanduser()).resolve()


def state_files(state_dir: Path) -> list[Path]:
    """The files that hold a coordinator's state. The main one is first, as it vouches for the others."""
    files = _files(state_dir, {*state_dir.glob(f"{REPLACED}*")})
    return sorted(files, key=lambda path: path != state_dir / STATE_FILE)


def back_up(path: Path, target: Path) -> int:
    """Write the state, and all of a deployment's folder, to a new file. Returns how many files it holds."""
    with disk_errors_named(path), opened(path) if path.is_dir() else nullcontext():
        if target.exists():
            raise InputError(f"{target}: it exists; name a new file")
        if not target.parent.is_dir():
            raise InputError(f"{target.parent}: there is no such folder; make it, or name another")
        community, state_dir = locate_state(path)
        files = [(archive.STATE / file.relative_to(state_dir), file) for file in state_files(state_dir)]
        if path.is_dir():
            root = path.resolve()
            # The broker's retained messages are sent again by those who own them.
            rest = _files(root, {state_dir, root / BACKUPS, root / "mosquitto/data"})
            files += [(archive.DEPLOYMENT / file.relative_to(root), file) for file in rest]
        elif not files:
            raise InputError(f"{state_dir}: there is no state to back up; check state_dir in {path}")
        archive.write_archive(target, archive.Label(community=community, time=time.time()), files)
    return len(files)


def restore(source: Path, path: Path) -> Restored:
    """Put a backup's state in place; into a new or empty folder, the whole deployment.

    An existing deployment keeps its members and secrets, or a restore would undo revocations.
    """
    with disk_errors_named(path):
        whole = not path.exists() or (path.is_dir() and not any(path.iterdir()))
        if path.is_dir() and not whole and not (path / MANIFEST).exists():
            raise InputError(f"{path}: the folder holds other files; choose a deployment or an empty one")
        # Not in /tmp, which may be memory.
        beside = next(folder for folder in (path.resolve(), *path.resolve().parents) if folder.is_dir())
        with tempfile.TemporaryDirectory(dir=beside, prefix=".draft-") as scratch:
            label = archive.unpack_archive(source, Path(scratch))
            if whole:
                _restore_deployment(source, Path(scratch, archive.DEPLOYMENT), path)
            community, state_dir = locate_state(path)
            if community != label.community:
                raise InputError(
                    f"{source}: it is of {label.community}, but {path} is {community}; use another"
                )
            return Restored(label, whole, _replace_state(Path(scratch, archive.STATE), state_dir))


def _restore_deployment(source: Path, unpacked: Path, root: Path) -> None:
    if not (unpacked / MANIFEST).exists():
        raise InputError(f"{source}: it holds only state; restore it to the coordinator's configuration file")
    root.mkdir(0o755, parents=True, exist_ok=True)
    folder = Folder(root)
    for file in _files(unpacked, set()):
        folder.move_in(file.relative_to(unpacked), file)
    apply(root, [], [], {})  # the empty folders, and this folder's path and users in .env


def _replace_state(unpacked: Path, state_dir: Path) -> Path | None:
    """Returns where the state that was there has gone. The folder itself stays, as it may be a mount."""
    status = (state_dir if state_dir.exists() else next(filter(Path.exists, state_dir.parents))).stat()
    owner, aside = (status.st_uid, status.st_gid), None
    try:
        with sole_use(state_dir):
            old = [file for file in state_dir.iterdir() if not file.name.startswith((_LOCK, REPLACED))]
            if old:
                stamp = time.strftime("%Y%m%dT%H%M%SZ-", time.gmtime())
                aside = Path(tempfile.mkdtemp(dir=state_dir, prefix=REPLACED + stamp))
                for file in old:
                    file.rename(aside / file.name)
            if aside and (aside / _PRICES).is_file():
                (unpacked / _PRICES).parent.mkdir(exist_ok=True)
                shutil.copy(aside / _PRICES, unpacked / _PRICES)
            for file in (*unpacked.rglob("*"), state_dir / _LOCK):
                file.chmod(0o700 if file.is_dir() else 0o600)
            for file in unpacked.glob("*"):
                shutil.move(file, state_dir)
    except RunError:
        raise RunError(f"{state_dir} is in use; stop the coordinator, then restore") from None
    for file in (state_dir, *state_dir.rglob("*")):
        hand_over(file, owner)
    return aside


def _files(folder: Path, skipped: set[Path]) -> Iterator[Path]:
    """Regular files, without locks, drafts and SQLite's journals. A link is not followed."""
    if not folder.exists():
        return
    for entry in sorted(os.scandir(folder), key=lambda entry: entry.name):
        path = Path(entry.path)
        if path in skipped or entry.name.startswith(".draft-"):
            continue
        if entry.is_dir(follow_symlinks=False):
            yield from _files(path, skipped)
        elif (
            entry.is_file(follow_symlinks=False)
            and entry.name != _LOCK
            and not entry.name.endswith(_JOURNALS)
        ):
            yield path
