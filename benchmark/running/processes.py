"""A pool of local worker processes.

`ProcessPoolExecutor` fails every task when one worker dies, outlives a killed parent, and runs the
caller's script again in each worker. Here a death costs one task, and workers end with the parent.
"""

import contextlib
import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, BinaryIO

ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "MKL", "OPENBLAS", "NUMBA")}
# Ctrl-C reaches the whole process group, and is the parent's to handle.
_START = (
    "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN); "
    "from subst_env.benchmark.running.processes import serve; serve()"
)


class Processes:
    """Runs tasks in order of submission, at most `workers` at a time, each on one thread."""

    def __init__(self, workers: int) -> None:
        self._threads, self._own = ThreadPoolExecutor(workers), threading.local()
        self._started: list[subprocess.Popen[bytes]] = []
        self._lock, self._is_closed = threading.Lock(), False

    def share(self, value: Any) -> Any:
        """Return what to pass to many tasks in place of a large value."""
        return value

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """Queue a call of a module-level function."""
        return self._threads.submit(self._call, pickle.dumps(function), arguments)

    def close(self) -> None:
        """Drop the queued tasks and end the workers at once."""
        self._threads.shutdown(wait=False, cancel_futures=True)
        with self._lock:
            self._is_closed = True
        for process in self._started:
            process.kill()
        self._threads.shutdown()
        for process in self._started:
            with contextlib.suppress(OSError), process:
                pass

    def _call(self, function: bytes, arguments: tuple[Any, ...]) -> Any:
        process = self._process()
        try:
            _send(process.stdin, function)
            _send(process.stdin, pickle.dumps(arguments))
            failure, result = pickle.loads(pickle.load(process.stdout))
        except (EOFError, OSError, pickle.UnpicklingError):
            process.kill()
            raise ChildProcessError(
                f"its process ended with status {process.wait()}. If memory ran out, use fewer "
                "workers."
            ) from None
        if failure is not None:
            raise ChildProcessError(failure)
        return result

    def _process(self) -> Any:
        """Return this thread's worker, starting one if it has none alive."""
        process = getattr(self._own, "process", None)
        if process is None or process.poll() is not None:
            paths = os.pathsep.join(os.path.abspath(path) for path in sys.path)  # noqa: PTH100
            with self._lock:
                if self._is_closed:
                    raise ChildProcessError("the pool was closed.")
                process = self._own.process = subprocess.Popen(
                    [sys.executable, "-P", "-c", _START],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env=os.environ | ONE_THREAD | {"PYTHONPATH": paths},
                )
                self._started.append(process)
        return process


def serve() -> None:
    """Be a worker: answer the tasks on standard input until it closes."""
    tasks, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # a stray print must not reach the answers
    inbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(tasks, inbox), daemon=True).start()
    while True:
        function, arguments = inbox.get(), inbox.get()
        try:
            answer = pickle.dumps((None, pickle.loads(function)(*pickle.loads(arguments))))
        except Exception as error:
            answer = pickle.dumps((f"{type(error).__name__}: {error}", None))
        _send(answers, answer)


def _listen(tasks: BinaryIO, inbox: "queue.SimpleQueue[bytes]") -> None:
    try:
        while True:
            inbox.put(pickle.load(tasks))
    finally:
        os._exit(0)


def _send(pipe: BinaryIO, message: bytes) -> None:
    pickle.dump(message, pipe)
    pipe.flush()
