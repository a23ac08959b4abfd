"""The backup's file: a gzipped tar with `backup.json` and the folders `state/` and `deployment/`."""

import gzip
import io
import os
import shutil
import sqlite3
import tarfile
import tempfile
import zlib
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path, PurePosixPath
from typing import Literal

from airobe_core.documents import load_json
from airobe_core.errors import InputError
from airobe_core.fields import Model, Name, Time

LABEL, STATE, DEPLOYMENT = "backup.json", "state", "deployment"
MAX_FILES = 200_000
_SQLITE_HEADER = b"SQLite format 3\0"
_SQLITE_SUFFIXES = (".sqlite", ".db")


class Label(Model):
    """What a backup is of."""

    format: Literal[1] = 1
    community: Name
    time: Time


def write_archive(target: Path, label: Label, files: Iterable[tuple[Path, Path]]) -> None:
    """Pack files, each given as its name in the archive and its path. All or nothing, for the owner only."""
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".draft-") as scratch:
        draft = Path(scratch, "archive")
        draft.touch(0o600)
        with tarfile.open(draft, "w:gz", compresslevel=3) as archive:
            _add(archive, LABEL, io.BytesIO(label.model_dump_json().encode()), label)
            for name, path in files:
                snapshot = Path(scratch, "snapshot")
                if copy_consistently(path, snapshot):
                    with snapshot.open("rb") as content:
                        _add(archive, name.as_posix(), content, label)
                    snapshot.unlink()
        with draft.open("rb") as written:
            os.fsync(written.fileno())
        draft.replace(target)


def copy_consistently(source: Path, target: Path) -> bool:
    """Copy a file; a database as of one moment, even while it is written. False if the file has gone."""
    try:
        with source.open("rb") as file:
            is_database = file.read(len(_SQLITE_HEADER)) == _SQLITE_HEADER
        if source.suffix not in _SQLITE_SUFFIXES:
            shutil.copyfile(source, target)
            return True
    except FileNotFoundError:
        return False
    try:
        if not is_database and source.stat().st_size:
            raise sqlite3.DatabaseError("it is not a database")
        address = f"{source.resolve().as_uri()}?mode=rw"
        with closing(sqlite3.connect(address, uri=True)) as live, closing(sqlite3.connect(target)) as copy:
            live.backup(copy)
            if copy.execute("PRAGMA quick_check(1)").fetchone() != ("ok",):
                raise sqlite3.DatabaseError("it is damaged")
    except sqlite3.DatabaseError as error:
        raise InputError(
            f"{source}: cannot be copied ({error}); check the free space, or restore an earlier backup"
        ) from None
    return True


def unpack_archive(source: Path, folder: Path) -> Label:
    """Unpack a backup into an empty folder. Raises InputError unless it is one, and whole."""
    try:
        with gzip.open(source) as stream, tarfile.open(fileobj=stream, mode="r|") as archive:
            for number, entry in enumerate(archive):
                name = PurePosixPath(entry.name)
                inside = (
                    len(name.parts) > 1 and name.parts[0] in (STATE, DEPLOYMENT) and ".." not in name.parts
                )
                content = archive.extractfile(entry) if entry.isfile() else None
                if content is None or not (inside or entry.name == LABEL) or number > MAX_FILES:
                    raise tarfile.TarError(f"it holds {entry.name!r:.80}")
                if entry.size > shutil.disk_usage(folder).free:
                    raise InputError(f"{folder.parent}: the backup does not fit; free some disk space")
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                with (folder / name).open("xb") as file:
                    shutil.copyfileobj(content, file)
                    file.flush()
                    os.fsync(file.fileno())
            while stream.read(io.DEFAULT_BUFFER_SIZE):  # gzip checks its sum only at the end
                pass
        if not (folder / LABEL).exists():
            raise tarfile.TarError(f"it has no {LABEL}")
    except (tarfile.TarError, gzip.BadGzipFile, zlib.error, EOFError, FileExistsError) as error:
        raise InputError(f"{source}: not a whole backup by `airobe backup` ({error}); use another") from None
    try:
        return load_json(folder / LABEL, Label)
    except InputError:
        raise InputError(
            f"{source}: its {LABEL} is not of format 1; restore it with a newer airobe"
        ) from None


def _add(archive: tarfile.TarFile, name: str, content: io.BufferedIOBase, label: Label) -> None:
    entry = tarfile.TarInfo(name)
    entry.size, entry.mode, entry.mtime = content.seek(0, os.SEEK_END), 0o600, int(label.time)
    content.seek(0)
    archive.addfile(entry, content)
