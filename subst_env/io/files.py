"""Reading text as people save it, and writing files so that nothing is lost."""

import codecs
import os
import re
import stat
import unicodedata
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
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
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")
# Where the decimal mark is a comma, a spreadsheet starts a new cell at each semicolon.
_FORMULA = re.compile('(^|;)(?=[\\s"]*[-=+@\uff0d\uff1d\uff0b\uff20])')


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


def decode_text(data: bytes, encoding: str | None = None, source: str = "The file") -> str:
    """Return text with plain newlines.

    A byte-order mark decides the encoding, then `encoding`, then whichever of UTF-16, UTF-8 and
    Windows-1252 fits. That last is a guess among code pages, so it gives a warning.
    """
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    head = data[:512]
    if marked is None and head.count(0) * 4 > len(head):
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    candidates = [marked] if marked else ["utf-8", "cp1252"]
    for name in candidates:
        try:
            text = data.decode(name)
        except UnicodeError:
            continue
        except LookupError:
            raise InputError(f"{name!r} is not an encoding. Try utf-8 or cp1252.") from None
        if name != candidates[0] and "\0" not in text:
            first = len(data) - len(data.lstrip(bytes(range(128))))
            sample = text[max(text.rfind("\n", 0, first) + 1, first - 20) : first + 20]
            warnings.warn(
                f"{source} is not UTF-8, so it was read as Windows-1252: "
                f"{sample.splitlines()[0]!r}. If that looks wrong, save it as UTF-8 (or, "
                "for a table, give --encoding).",
                stacklevel=2,
            )
        text = text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n")
        return text.replace("\r", "\n").rstrip("\x1a\0")
    raise InputError(
        f"{source} is not {' or '.join(candidates)} text. Save it as UTF-8 (or, for a table, give "
        "--encoding)."
    )


def refuse_existing(path: PathLike, overwrite: bool) -> None:
    """Raise `InputError` if writing to `path` would replace something without permission."""
    if Path(path).is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if Path(path).exists() and not Path(path).is_file():
        raise InputError(f"{path} is a device or a pipe. Give the name of a file.")
    if Path(path).exists() and not overwrite:
        raise InputError(
            f"{path} already exists. Choose another path, or pass --overwrite (overwrite=True)."
        )


def refuse_same(path: PathLike, *others: PathLike) -> None:
    """Raise `InputError` if an output is also one of a command's other files."""
    if any(_is_same(path, other) for other in others):
        raise InputError(f"{path} is named twice, and would be overwritten. Choose another path.")


def _is_same(*paths: PathLike) -> bool:
    """Ask the disk. Of two files yet to be written, assume that it ignores case."""
    with suppress(OSError, ValueError):
        if any(map(os.path.exists, paths)):
            return Path(paths[0]).samefile(paths[1])
        first, second = (unicodedata.normalize("NFC", os.path.realpath(path)) for path in paths)
        return first.casefold() == second.casefold()
    return False


@contextmanager
def atomic_path(path: PathLike, overwrite: bool = False) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which replaces `path` only on success.

    A link stays a link to the new contents, and a replaced file keeps its permissions.
    """
    refuse_existing(path, overwrite)
    target = Path(os.path.realpath(path))
    scratch = target.with_name(f".{uuid.uuid4().hex}.tmp{Path(path).suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            old = target.stat() if target.exists() else None
            if old:
                scratch.touch(0o600)  # a private file stays private while it is written
            yield scratch
            if old:
                _inherit(scratch, old)
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another path.") from error


def _inherit(path: Path, old: os.stat_result) -> None:
    """Give a file another's group, owner and mode, as far as the system allows."""
    for owner in (-1, old.st_uid):
        with suppress(AttributeError, OSError):  # Windows has no chown
            os.chown(path, owner, old.st_gid)
    with suppress(OSError):
        path.chmod(stat.S_IMODE(old.st_mode))


def write_text(path: PathLike, text: str, overwrite: bool = False) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path, overwrite) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def spreadsheet_text(text: str) -> str:
    """Return user text for a CSV cell, which no spreadsheet or terminal takes for a command."""
    return _FORMULA.sub(r"\1'", _CONTROLS.sub(" ", text))


def plot_text(text: str) -> str:
    """Return user text for a matplotlib label, which would otherwise read `$` as mathematics."""
    escaped = text.replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped  # legends hide "_name"
