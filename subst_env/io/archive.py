"""A JSON table and some arrays in one NumPy .npz file, which loads without running any code."""

import json
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from subst_env.errors import InputError
from subst_env.io.files import PathLike, atomic_path


@dataclass(frozen=True)
class Archive:
    """One kind of file. Its table is stored under `entry`, and has a "format" up to `format`."""

    kind: str
    remedy: str
    entry: str
    format: int
    max_bytes: int

    def write(
        self, path: PathLike, table: Mapping[str, Any], arrays: Mapping[str, Any], overwrite: bool
    ) -> None:
        """Write the file atomically."""
        text = json.dumps({"format": self.format, **table}).encode()
        entries: dict[str, Any] = {self.entry: np.frombuffer(text, np.uint8), **arrays}
        with atomic_path(path, overwrite) as scratch, scratch.open("wb") as file:
            np.savez(file, **entries)

    @contextmanager
    def read(self, path: PathLike) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
        """Yield the table and the arrays. Any error in using them counts as damage to the file."""
        if not Path(path).is_file():
            raise InputError(f"There is no file {path}. Check the path.")
        try:
            arrays = self._arrays(path)
            table = json.loads(arrays.pop(self.entry).tobytes())
            if table["format"] not in range(1, self.format + 1):
                raise InputError(
                    f"{path} has format {table['format']!r}, and this release reads up to "
                    f"{self.format}. Upgrade subst-env."
                )
            yield table, arrays
        except InputError:
            raise
        except PermissionError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
        except Exception as error:  # a damaged archive can fail in zipfile, zlib, NumPy or JSON
            raise self.damaged(path, f" ({type(error).__name__}: {error})") from error

    def damaged(self, path: PathLike, detail: str = "") -> InputError:
        """Return the error for a file that is not what it should be."""
        return InputError(
            f"{path} is not a subst-env {self.kind}, or is damaged{detail}. {self.remedy}"
        )

    def _arrays(self, path: PathLike) -> dict[str, Any]:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > self.max_bytes:
                raise InputError(
                    f"{path} unpacks to more than the limit of {self.max_bytes >> 30} GB."
                )
            if "policy.pth" in archive.namelist():
                raise InputError(
                    f"{path} is a Stable-Baselines3 model, which is a pickle. If you trust it, "
                    "give it to `subst-env evaluate` under a name that ends in .zip."
                )
            if (broken := archive.testzip()) is not None:
                raise zipfile.BadZipFile(f"the checksum of {broken} is wrong")
        with np.load(path, allow_pickle=False) as entries:
            return {name: np.asarray(entries[name], order="C") for name in entries}
