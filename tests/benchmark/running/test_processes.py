import os
import subprocess
import sys
import time
from contextlib import closing

import pytest

from subst_env.benchmark.running.processes import Processes


def test_an_error_or_a_death_costs_only_its_own_task():
    with closing(Processes(1)) as pool:
        tasks = [(os.getpid,), (int, "x"), (print, "stray"), (os._exit, 7), (os.getpid,)]
        first, error, noise, death, last = (pool.submit(*task) for task in tasks)
        assert len({first.result(), last.result(), os.getpid()}) == 3
        assert "ValueError: invalid literal" in str(error.exception())
        assert noise.result() is None
        assert "status 7" in str(death.exception())
        assert pool.submit(os.getenv, "OMP_NUM_THREADS").result() == "1"


def test_closing_drops_running_and_queued_tasks():
    with closing(Processes(1)) as pool:
        pool.submit(os.getpid).result()
        running, queued = pool.submit(time.sleep, 3600), pool.submit(time.sleep, 3600)
    assert running.done()
    assert queued.cancelled()


@pytest.mark.skipif(os.name != "posix", reason="uses SIGKILL")
def test_a_busy_worker_ends_when_its_parent_is_killed():
    script = (
        "import os, time; from subst_env.benchmark.running.processes import Processes; "
        "pool = Processes(1); pool.submit(os.getpid).result(); pool.submit(time.sleep, 120); "
        "time.sleep(0.2); os.kill(os.getpid(), 9)"
    )
    # The worker holds standard error open for as long as it lives.
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=90)
    assert (ended.returncode, ended.stderr) == (-9, b"")
