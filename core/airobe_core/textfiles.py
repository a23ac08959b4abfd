"""Files read with a size limit and in any usual encoding, and written whole or not at all."""

import codecs
import difflib
import os
import secrets
from contextlib import suppress
from pathlib import Path

from airobe_core.errors import InputError

MEGABYTE = 1_000_000
# UTF-32 comes first, as its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "UTF-32"),
    (codecs.BOM_UTF32_BE, "UTF-32"),
    (codecs.BOM_UTF16_LE, "UTF-16"),
    (codecs.BOM_UTF16_BE, "UTF-16"),
    (codecs.BOM_UTF8, "UTF-8"),
)


def read_bytes(path: Path, limit_bytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            # A pipe has no size, so the read is bounded too.
            small = os.fstat(file.fileno()).st_size <= limit_bytes
            content = file.read(limit_bytes + 1) if small else b""
    except FileNotFoundError:
        raise InputError(no_such_file(path)) from None
    except IsADirectoryError:
        raise InputError(f"{path}: this is a folder; name a file in it") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', error)}") from None
    if not small or len(content) > limit_bytes:
        raise InputError(
            f"{path}: larger than the limit of {limit_bytes / MEGABYTE:g} MB; use a smaller file"
        )
    return content


def no_such_file(path: Path) -> str:
    with suppress(OSError, ValueError):
        for name in difflib.get_close_matches(path.name, [p.name for p in path.parent.iterdir()], 1, 0.8):
            return f"{path}: no such file; did you mean {name}?"
    return f"{path}: no such file; check the path"


def decode(path: Path, content: bytes, code_page: str | None = None) -> tuple[str, str]:
    """The text, with plain line ends, and its encoding. Bytes that are not Unicode need a `code_page`."""
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    encoding = marked or _unmarked_encoding(content[:200])
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        if code_page is None or encoding != "UTF-8":
            line = content.count(b"\n", 0, error.start) + 1
            raise InputError(f"{path}, line {line}: not {encoding} text; save the file as UTF-8") from None
        text, encoding = content.removeprefix(codecs.BOM_UTF8).decode(code_page, "replace"), code_page
    # Joined files have marks in the middle; DOS ends a file with Ctrl-Z, and a power cut with NULs.
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{path}, line {line}: holds binary data; save the file as UTF-8 text")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text, encoding


def _unmarked_encoding(head: bytes) -> str:
    if head[1::2].count(0) > len(head) / 3:
        return "UTF-16-LE"
    return "UTF-16-BE" if head[::2].count(0) > len(head) / 3 else "UTF-8"


def write_text(path: Path, text: str) -> None:
    """Replace the file in one step, so that a crash leaves the old one or the new one."""
    try:
        if path.exists() and not path.is_file():  # /dev/stdout and the like must not be replaced
            path.write_text(text, encoding="utf-8")
            return
        path.parent.mkdir(parents=True, exist_ok=True)
        _replace(path.resolve(), text)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}; choose another place") from None


def _replace(path: Path, text: str) -> None:
    draft = path.with_name(f".{secrets.token_hex(6)}.part")
    try:
        with draft.open("x", encoding="utf-8", newline="") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
