import shutil

import pytest

from subst_env.benchmark import run_benchmark, write_report
from tests.benchmark.small import SMALL, awkward_problem


@pytest.fixture(scope="session")
def finished(tmp_path_factory):
    """The folder of a small benchmark and its report. Not to be changed."""
    folder = tmp_path_factory.mktemp("benchmark")
    outcome = run_benchmark(awkward_problem(), out=folder, **SMALL)
    assert (outcome.done, outcome.reused, outcome.failed) == (9, 0, {})
    write_report(folder)
    return folder


@pytest.fixture
def folder(finished, tmp_path):
    """A copy of that folder."""
    return shutil.copytree(finished, tmp_path / "copy")
