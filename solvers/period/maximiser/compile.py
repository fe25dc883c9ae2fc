"""How kernels are compiled, cached and spread over cores."""

import os
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numba
from numba.core import event

from subst_env.compiling import compiled

# Kernels allocate nothing, so reference counting (_nrt) would only cost time.
_OPTIONS: dict[str, Any] = {"nogil": True, "_nrt": False, "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that only other kernels call. A call would copy dozens of arguments."""
    return compiled(function, cache=False, no_cpython_wrapper=True, forceinline=True, **_OPTIONS)


def entry(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and keep it on disk for other processes."""
    return compiled(function, **_OPTIONS)


def cores() -> int:
    """Return how many threads to use: all cores, unless NUMBA_NUM_THREADS says fewer."""
    return int(numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]


def run(function: Any, jobs: Sequence[Callable[[], tuple[Any, ...]]]) -> None:
    """Call an entry once for each job, in parallel. A job returns the arguments of its call."""
    if not getattr(function, "overloads", True):
        with event.install_listener("numba:compile", _Announcer()):
            function(*jobs[0]())
        jobs = jobs[1:]
    spread = map if len(jobs) < 2 or cores() == 1 else _pool(os.getpid()).map
    list(spread(lambda job: function(*job()), jobs))


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process, because a forked child inherits no threads."""
    return ThreadPoolExecutor(cores(), thread_name_prefix="subst-env")


class _Announcer(event.Listener):
    announced = False

    def on_start(self, event: Any) -> None:
        if not self.announced:
            _Announcer.announced = True
            message = "Compiling the solver. This happens once and takes 10 to 20 seconds."
            print(message, file=sys.stderr, flush=True)

    def on_end(self, event: Any) -> None:
        pass
