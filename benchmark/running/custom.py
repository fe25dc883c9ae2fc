"""A user's training function as an agent. It travels as a value, so workers need no shared disk."""

import ast
import hashlib
import inspect
import pickle
import re
import symtable
import sys
import tempfile
from collections.abc import Callable, Generator
from dataclasses import dataclass
from functools import partial
from importlib.machinery import PathFinder
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeAlias

from subst_env.agents.sources import MAX_BYTES, imported
from subst_env.benchmark.running.extensions import by_value
from subst_env.errors import InputError, did_you_mean, whole_number
from subst_env.io.files import read_bytes
from subst_env.solvers import evaluate

REFERENCE = re.compile(
    r"(?P<module>.+?\.py|[^\W\d][\w.]*):(?P<name>[^\W\d][\w.]*)(?P<settings>:.*)?"
)
STATED = "steps", "track", "reward", "tuned"
"""What a function may say of its training, beside the keywords of `evaluate`."""
_KEYWORDS = tuple(evaluate.__kwdefaults__ or ())

Checkpoint: TypeAlias = dict[str, Any]
Watch: TypeAlias = Callable[[Checkpoint], None]


@dataclass(frozen=True)
class Trainer:
    """Where to find a training function, and what to call it in the report."""

    label: str
    digest: str
    """Of its code, so that a rerun notices an edit."""
    load: Callable[[], Any]
    """Returns the function. It can be pickled, and only workers call it."""

    def train(
        self, subject: Any, seed: int, steps: int | None, settings: dict[str, Any], watch: Watch
    ) -> Checkpoint:
        """Call the function on a problem or a family, and return the last thing that it made.

        If it is a generator, `watch` gets each checkpoint before training goes on.
        """
        function = self.load()
        parameters = inspect.signature(function).parameters
        budget = parameters.get("steps")
        if budget is None and all(p.kind is not p.VAR_KEYWORD for p in parameters.values()):
            settings = {name: value for name, value in settings.items() if name != "steps"}
        elif steps is not None or (budget is not None and budget.default is budget.empty):
            settings = settings | {"steps": steps}
        if "seed" in parameters:
            made = function(subject, seed=seed, **settings)
        else:
            made = function(subject, seed, **settings)
        return _followed(made, watch) if isinstance(made, Generator) else _checkpoint(made)


def _followed(training: Generator[Any, Any, Any], watch: Watch) -> Checkpoint:
    made, before = None, -1
    while True:
        try:
            made = _checkpoint(next(training))
        except StopIteration as end:
            return _checkpoint(made if end.value is None else end.value)
        if made["steps"] is None or made["steps"] <= before:
            raise InputError(
                f"it yielded a checkpoint with steps = {made['steps']}, and each must have more "
                'than the last. Yield {"policy": ..., "steps": all so far}, or call '
                "Stable-Baselines3's learn with reset_num_timesteps=False."
            )
        watch(made)
        before = made["steps"]


def _checkpoint(made: Any) -> Checkpoint:
    """Return what a function gave as a dict, with the "steps" that its policy has counted."""
    if isinstance(made, tuple) and len(made) == 2:
        made = {"policy": made[0], "env": made[1]}
    options = made if isinstance(made, dict) else {"policy": made}
    if options.get("policy") is None or not options.keys() <= {"policy", *_KEYWORDS, *STATED}:
        raise InputError(
            "it returned no policy. Return or yield a policy, (policy, env), or a dict with the "
            f"key policy and any of {', '.join((*_KEYWORDS, *STATED))}."
        )
    counts = (getattr(options["policy"], name, None) for name in ("num_timesteps", "steps"))
    steps = options.get("steps", next((n for n in counts if isinstance(n, int)), None))
    return options | {"steps": None if steps is None else whole_number("steps", steps, 0)}


def named_trainer(module: str, name: str) -> Trainer:
    """Return the function that `module:name` or `file.py:name` means, without running any of it."""
    is_file, folder = module.endswith(".py"), Path.cwd()
    path = Path(module).resolve() if is_file else _file_of(module)
    label = f"{path.name if is_file and path else module}:{name}"
    if path is None:
        return Trainer(label, "", partial(_from_module, folder, module, name))
    source = read_bytes(path, MAX_BYTES)
    try:
        code = ast.unparse(ast.parse(source, str(path)))
        names = list(symtable.symtable(code, str(path), "exec").get_identifiers())
    except (SyntaxError, ValueError) as error:
        raise InputError(f"{path} is not valid Python: {error}. Correct it.") from None
    first = name.partition(".")[0]
    if first not in names and "import *" not in code and "__getattr__" not in names:
        defined = re.findall(r"^def (\w+)", code, re.M)
        advice = (
            did_you_mean(first, defined) if defined else f"Define {first}(problem, seed) there."
        )
        raise InputError(f"{module} has no {first!r}. {advice}")
    if is_file or path.stem == module:
        return Trainer(label, _digest(code), partial(_from_file, path, source, name))
    return Trainer(label, _digest(code), partial(_from_module, folder, module, name))


def given_trainer(function: Callable[..., Any]) -> Trainer:
    """Return a function that was passed as an object."""
    inner = getattr(function, "func", function)
    name = getattr(inner, "__name__", type(inner).__name__).strip("<>")
    bound = sorted(getattr(function, "keywords", {}).items())
    plain = (f"{k}={value}" for k, value in bound if isinstance(value, str | int | float | None))
    label = ":".join([name, *plain])
    try:
        packed = by_value(function, [getattr(inner, "__module__", None) or ""])
    except Exception as error:
        raise InputError(
            f"{name} cannot be sent to a worker process ({error}). Put it in a file, and give "
            f"'file.py:{name}'."
        ) from None
    try:
        code = inspect.getsource(inner)
    except (OSError, TypeError):
        code = ""
    return Trainer(label, _digest(code), partial(pickle.loads, packed))


def _file_of(module: str) -> Path | None:
    """Find a module's source without importing its packages. None if only importing can tell."""
    places, spec = [str(Path.cwd()), *sys.path], None
    for part in module.split("."):
        if (spec := PathFinder.find_spec(part, places)) is None:
            if find_spec(module.partition(".")[0]) is not None:
                return None
            raise InputError(
                f"There is no module {module!r}. Give file.py:function, or a module that can be "
                "imported from this folder."
            )
        places = list(spec.submodule_search_locations or [])
    return Path(spec.origin) if spec and spec.origin and spec.origin.endswith(".py") else None


def _from_module(folder: Path, module: str, name: str) -> Any:
    sys.path.insert(0, str(folder))
    return imported(module, name)


def _from_file(path: Path, source: bytes, name: str) -> Any:
    """Run the file as it was when the benchmark began: in place, or else from a copy."""
    if path.is_file() and path.read_bytes() == source:
        return imported(str(path), name)
    sys.path.insert(0, str(path.parent))
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, path.name)
        copy.write_bytes(source)
        return imported(str(copy), name)


def _digest(code: str) -> str:
    return hashlib.sha256(code.encode()).hexdigest()[:16]
