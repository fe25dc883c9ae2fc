"""Reading text as people save it, and writing files so that nothing is lost."""

import codecs
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

from subst_env.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: PathLike, limit: int) -> bytes:
    """Return a file's contents, refusing one of more than `limit` bytes before reading it."""
    try:
        with Path(path).open("rb") as file:
            too_large = os.fstat(file.fileno()).st_size > limit
            data = b"" if too_large else file.read(limit + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if too_large or len(data) > limit:
        raise InputError(
            f"{path} is larger than the limit of {limit >> 20} MB. Use a smaller file."
        )
    return data


def decode_text(data: bytes, encoding: str | None = None) -> str:
    """Decode by `encoding`, else by a byte-order mark, else as UTF-16, UTF-8 or Windows-1252."""
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:512]
    if marked is None and head.count(0) * 4 > len(head):
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    candidates = [encoding] if encoding else [marked] if marked else ["utf-8", "cp1252"]
    for name in candidates:
        try:
            return data.decode(name).lstrip("\ufeff")
        except UnicodeError:
            continue
        except LookupError:
            raise InputError(f"{name!r} is not an encoding. Try utf-8 or cp1252.") from None
    raise InputError(f"The file is not {' or '.join(candidates)} text. Save it as UTF-8.")


def refuse_existing(path: PathLike, overwrite: bool) -> None:
    """Raise `InputError` if writing to `path` would replace something without permission."""
    if Path(path).is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if Path(path).exists() and not overwrite:
        raise InputError(
            f"{path} already exists. Choose another path, or pass --overwrite (overwrite=True)."
        )


@contextmanager
def atomic_path(path: PathLike, overwrite: bool = False) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which replaces `path` only on success."""
    target = Path(path)
    refuse_existing(target, overwrite)
    scratch = target.with_name(f".{uuid.uuid4().hex}.tmp{target.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another path.") from error


def write_text(path: PathLike, text: str, overwrite: bool = False) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path, overwrite) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def spreadsheet_text(text: str) -> str:
    """Return user text for a CSV cell, quoted so that no spreadsheet runs it as a formula."""
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return f"'{text}" if is_formula else text


def plot_text(text: str) -> str:
    """Return user text for a matplotlib label, which would otherwise read `$` as mathematics."""
    escaped = text.replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped  # legends hide "_name"
