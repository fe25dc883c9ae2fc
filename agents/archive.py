"""Nested dicts of numbers, text and arrays in one file that loads without running any code.

The file is a NumPy .npz. Its entry "header" is JSON, in which {"$array": name} stands for another
entry, and {"$numbered": [[key, value], ...]} for a dict with whole numbers as keys.
"""

import json
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from subst_env.errors import InputError
from subst_env.io.files import PathLike, atomic_path

FORMAT = 1
MAX_BYTES = 4 << 30

_DAMAGE = (
    AttributeError,
    EOFError,
    KeyError,
    MemoryError,
    RuntimeError,
    TypeError,
    ValueError,
    zipfile.BadZipFile,
    zlib.error,
)


def write_archive(path: PathLike, contents: Mapping[str, Any], overwrite: bool) -> None:
    """Write the file atomically. Arrays and tensors both come back as tensors."""
    arrays: dict[str, Any] = {}

    def pack(value: Any) -> Any:
        if isinstance(value, torch.Tensor):
            value = value.detach().cpu().numpy()
        if isinstance(value, np.ndarray):
            name = f"array{len(arrays)}"
            arrays[name] = value
            return {"$array": name}
        if isinstance(value, Mapping):
            packed = {key: pack(item) for key, item in value.items()}
            is_numbered = any(isinstance(key, int) for key in packed)
            return {"$numbered": list(packed.items())} if is_numbered else packed
        return [pack(item) for item in value] if isinstance(value, list | tuple) else value

    header = json.dumps({"format": FORMAT, **pack(contents)}).encode()
    with atomic_path(path, overwrite) as scratch, scratch.open("wb") as file:
        np.savez(file, header=np.frombuffer(header, np.uint8), **arrays)


def read_archive(path: PathLike) -> dict[str, Any]:
    """Return what `write_archive` wrote, or raise `InputError`."""
    try:
        with zipfile.ZipFile(path) as archive:
            return _read(archive, path)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except _DAMAGE:
        raise damaged(path) from None


def damaged(path: PathLike) -> InputError:
    """Return the error for a file that is not what it should be."""
    return InputError(
        f"{path} is not a subst-env agent, or is damaged. Give the agent.npz that training wrote."
    )


def _read(archive: zipfile.ZipFile, path: PathLike) -> dict[str, Any]:
    if sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES:
        raise InputError(f"{path} unpacks to more than the limit of {MAX_BYTES >> 30} GB.")
    if "policy.pth" in archive.namelist():
        raise InputError(
            f"{path} is a Stable-Baselines3 model, which is a pickle. If you trust it, give it to "
            "`subst-env evaluate` under a name that ends in .zip."
        )

    def array(name: str) -> Any:
        with archive.open(f"{name}.npy") as entry:
            return np.lib.format.read_array(entry, allow_pickle=False)

    def unpack(table: dict[str, Any]) -> Any:
        if "$array" in table:
            return torch.from_numpy(array(table["$array"]))
        return dict(table["$numbered"]) if "$numbered" in table else table

    header = array("header").tobytes()
    version = json.loads(header)["format"]
    if version > FORMAT:
        raise InputError(
            f"{path} has format {version}, and this subst-env reads up to {FORMAT}. Upgrade it."
        )
    return json.loads(header, object_hook=unpack)
