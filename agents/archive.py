"""An agent's file: nested dicts of numbers, text and tensors.

In its table, {"$array": name} stands for an array, and {"$numbered": [[key, value], ...]} for a
dict with whole numbers as keys.
"""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from subst_env.io.archive import Archive
from subst_env.io.files import PathLike

_FILE = Archive("agent", "Give the agent.npz that training wrote.", "header", 1, 4 << 30)
damaged = _FILE.damaged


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

    _FILE.write(path, pack(contents), arrays, overwrite)


def read_archive(path: PathLike) -> dict[str, Any]:
    """Return what `write_archive` wrote, or raise `InputError`."""

    def unpack(table: dict[str, Any]) -> Any:
        if "$array" in table:
            return torch.from_numpy(arrays[table["$array"]])
        return dict(table["$numbered"]) if "$numbered" in table else table

    with _FILE.read(path) as (table, arrays):
        return json.loads(json.dumps(table), object_hook=unpack)
