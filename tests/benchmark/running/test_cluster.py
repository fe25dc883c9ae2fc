import os
import socket
import subprocess
from contextlib import closing
from unittest.mock import patch

import pytest

from subst_env import InputError
from subst_env.benchmark import Outcome, run_benchmark
from tests.benchmark.small import COMMAND, SMALL, awkward_problem, gaps

ray = pytest.importorskip("ray")
pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True, scope="module")
def home(tmp_path_factory):
    """With this file, Ray's API server would not ask a cloud's metadata service where it runs."""
    folder = tmp_path_factory.mktemp("home")
    (folder / "ray_bootstrap_config.yaml").write_text("{}")
    with patch.dict(os.environ, HOME=str(folder), RAY_USAGE_STATS_ENABLED="0"):
        yield


def test_ray_gives_the_results_of_local_processes(tmp_path, finished):
    outcome = run_benchmark(awkward_problem(), out=tmp_path, ray=True, **SMALL)
    assert outcome == Outcome(9, 0, {})
    assert gaps(tmp_path) == gaps(finished)
    assert len(list(tmp_path.glob("agents/*.npz"))) == 4
    assert not ray.is_initialized()


def test_ray_trains_a_user_s_functions_and_survives_one_that_dies(tmp_path):
    def rule(problem, seed):
        return lambda observation: [0.1] * 4

    file = tmp_path / "mine.py"
    file.write_text(
        "import os\nsame = lambda *_: lambda seen: [0.1] * 4\ndie = lambda *_: os._exit(1)"
    )
    options = SMALL | {"agents": [rule, f"{file}:same", f"{file}:die"], "seeds": 1}
    outcome = run_benchmark(awkward_problem(), out=tmp_path / "out", ray=True, **options)
    assert (outcome.done, len(outcome.failed)) == (7, 1)
    assert gaps(tmp_path / "out")["rule", 0] == gaps(tmp_path / "out")["mine.py:same", 0]


def test_a_running_ray_survives_failures_and_serves_a_driver_in_another_folder(tmp_path, finished):
    from subst_env.benchmark.running.cluster import Cluster

    driver = tmp_path / "driver"
    awkward_problem().save(driver / "shop.toml")
    with closing(Cluster(None, 1)) as cluster:
        address = ray.get_runtime_context().gcs_address
        assert address.startswith("127.0.0.1:")
        assert isinstance(cluster.submit(divide, 0).exception().cause, ZeroDivisionError)
        assert cluster.submit(die).exception() is not None
        options = [f"--{key}={value}" for key, value in (SMALL | {"seeds": 1}).items()]
        command = [*COMMAND, "shop.toml", "--ray", address, "--out=out", *options]
        subprocess.run(command, cwd=driver, check=True)
        assert cluster.submit(divide, 4).result() == 0.25
    assert len(gaps(driver / "out")) == 7
    assert gaps(driver / "out").items() < gaps(finished).items()


def test_a_dead_address_is_refused(tmp_path):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(InputError, match="Cannot reach Ray"):
            run_benchmark("paper", [], out=tmp_path, ray=address)


def divide(number):
    return 1 / number


def die():
    os._exit(1)
