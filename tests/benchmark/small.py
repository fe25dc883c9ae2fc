"""A benchmark that takes seconds, and ways to run and read one."""

import sys
from concurrent.futures import Future

from subst_env import InputError, Problem, load_problem
from subst_env.benchmark import load_results

NAME = "=1+1|<i>é$x^$"
PRODUCTS = ["<script>alert(1)</script>", r"$\oops$ 茶"]
SMALL = {
    "agents": "pathwise,pathwise:actions=prices",
    "seeds": 2,
    "steps": 8000,
    "episodes": 100,
    "workers": 1,
}
COMMAND = [sys.executable, "-m", "subst_env.cli", "benchmark"]


def awkward_problem(name=NAME):
    changes = {"horizon": 3, "products": PRODUCTS, "description": "<b>bold</b> & co."}
    return Problem(load_problem("overstock").to_dict() | changes, name)


def gaps(folder):
    return {(run["policy"], run["seed"]): run["gap"] for run in load_results(folder).runs}


def stamps(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.glob("jobs/[!.]*.json")}


def failing(policy):
    return lambda function, jobs: function == "run_jobs" and jobs[0].policy == policy


class InProcess:
    """A pool that runs each task at once, and fails those that `fails` picks."""

    def __init__(self, fails=lambda function, subject: False):
        self.fails, self.calls = fails, []

    def share(self, value):
        return value

    def submit(self, function, *arguments):
        self.calls.append(function.__name__)
        future = Future()
        try:
            if self.fails(function.__name__, arguments[0]):
                raise InputError("out of <luck>")
            future.set_result(function(*arguments))
        except InputError as error:
            future.set_exception(error)
        return future

    def close(self):
        pass
