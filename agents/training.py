"""The loop that trains every agent: rounds, the learning curve, checkpoints and resuming."""

import random
import re
import signal
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from rich.console import Console
from rich.progress import Progress, TextColumn
from torch import nn

from subst_env import solvers
from subst_env.agents.agent import (
    AGENT_FILE,
    CHECKPOINT_FILE,
    Agent,
    agent_from,
    contents_of,
    saved_file,
)
from subst_env.agents.archive import damaged, read_archive, write_archive
from subst_env.agents.learners.registry import LEARNERS, checked_settings, default_steps
from subst_env.agents.learners.settings import Settings
from subst_env.agents.records import CURVE_EPISODES, CURVE_SEED, curve_point
from subst_env.agents.simulator import checked_device
from subst_env.errors import InputError, whole_number
from subst_env.io.files import PathLike
from subst_env.io.loading import ProblemLike, load_problem
from subst_env.model.problem import Problem

CHECKPOINT_SECONDS = 10.0
"""The most work that a kill loses."""
CURVE_POINTS = 12
"""Enough to see a curve's shape. Scoring more would cost as much as training."""
MAX_STEPS = 10**12
WARM_UP = 0.02
"""The learning rate rises over this fraction of the budget, then falls linearly to zero."""


@dataclass(frozen=True)
class Plan:
    """A checked request to train, and the saved run that it continues, if any."""

    problem: Problem
    agent: str
    seed: int
    settings: Settings
    steps: int
    """The budget: a whole number of rounds."""
    device: torch.device
    out: Path | None
    saved: dict[str, Any] | None


def train(
    problem: ProblemLike,
    agent: str = "ppo",
    seed: int = 0,
    steps: int | None = None,
    *,
    settings: Mapping[str, Any] | None = None,
    solution: Any = None,
    out: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    device: str = "cpu",
    progress: bool = False,
) -> Agent:
    """Train one of `AGENTS` or a registered learner, and return it as it is after the last step.

    - `steps`: the budget of environment steps, rounded up to whole rounds. 0 trains nothing.
    - `settings`: changes to the defaults, such as `{"actions": "prices", "reward": "cash"}`.
    - `solution`: a result of `solve`. It fills the agent's `curve` and has no effect on training.
    - `out`: a folder for the agent, its checkpoint and TensorBoard logs. Ctrl-C saves there.
    - `resume`: continue the run in `out`, if there is one. `overwrite` replaces it instead.
    """
    plan = plan_training(problem, agent, seed, steps, settings, out, resume, overwrite, device)
    return run_plan(plan, solution, progress)


def plan_training(
    problem: ProblemLike,
    agent: str,
    seed: int,
    steps: int | None,
    settings: Mapping[str, Any] | None,
    out: PathLike | None,
    resume: bool,
    overwrite: bool,
    device: str,
) -> Plan:
    """Check the arguments of `train`, without writing anything."""
    problem, seed = load_problem(problem), whole_number("seed", seed, 0, 2**64 - 1)
    chosen = checked_settings(problem, agent, settings)
    budget = default_steps(problem, agent) if steps is None else steps
    file = _existing_run(out, resume, overwrite)
    saved = None if file is None else read_archive(file)
    if file is not None and saved is not None:
        earlier = agent_from(saved, file)
        _same(file, "agent", agent, earlier.name)
        _same(file, "seed", seed, earlier.seed)
        if problem != earlier.problem:
            raise InputError(
                f"{file} was trained on a different problem ({earlier.problem.name!r}, as it was "
                "then). Resume with that problem, or train in another folder."
            )
        for name in settings or {}:
            _same(file, name, getattr(chosen, name), earlier.settings[name])
        chosen = type(chosen)(**earlier.settings)
        earlier_budget = saved.get("budget", earlier.steps)
        budget = earlier_budget if steps is None else steps
    round_steps = chosen.round_steps(problem)
    budget = -(-whole_number("steps", budget, 0, MAX_STEPS) // round_steps) * round_steps
    if file is not None:
        _same(file, "steps", budget, earlier_budget)
    folder, place = None if out is None else Path(out), checked_device(device)
    if place.type == "meta":
        raise InputError("device = 'meta' holds no numbers. Use cpu, auto, or a GPU such as cuda.")
    return Plan(problem, agent, seed, chosen, budget, place, folder, saved)


def run_plan(plan: Plan, solution: Any = None, progress: bool = False) -> Agent:
    """Carry out a plan, as `train` does."""
    if plan.out is not None and plan.saved is not None and "learner" not in plan.saved:
        return agent_from(plan.saved, plan.out / AGENT_FILE)
    fits = getattr(getattr(solution, "problem", None), "fingerprint", None)
    if solution is not None and fits != plan.problem.fingerprint:
        raise InputError("solution is not that of this problem. Pass solve(problem), or None.")
    with ExitStack() as stack:
        stack.enter_context(_own_globals(plan.settings.threads))
        interrupted = stack.enter_context(_held_interrupts())
        run = _Run(plan, solution)
        stack.callback(run.close)
        columns = *Progress.get_default_columns(), TextColumn("{task.fields[gap]}")
        bar = Progress(*columns, console=Console(stderr=True), disable=not progress)
        task = bar.add_task(f"Training {plan.agent}", total=plan.steps, completed=run.steps, gap="")
        if progress:
            stack.enter_context(bar)
        while run.steps < plan.steps:
            run.advance()
            bar.update(task, completed=run.steps, gap=run.gap_text)
            if interrupted.is_set():
                run.checkpoint()
                raise KeyboardInterrupt
            if time.monotonic() - run.saved_at > CHECKPOINT_SECONDS:
                run.checkpoint()
        return run.finish()


class _Run:
    """A learner with its counters, logs and files."""

    def __init__(self, plan: Plan, solution: Any) -> None:
        self.plan, self.solution = plan, solution
        self.round_steps = plan.settings.round_steps(plan.problem)
        rounds = plan.steps // self.round_steps
        points = CURVE_POINTS // (3 if plan.problem.infinite else 1)  # a long run is dear to score
        self.marks = set(np.ceil(rounds * np.linspace(0, 1, points + 1) ** 2).astype(int))
        self.log_every = max(1, rounds // 200)  # as many points as a chart can show
        self.steps, self.seconds, self.gap_text = 0, 0.0, ""
        self.curve: list[dict[str, float]] = []
        self.writer: Any = None
        kind = LEARNERS[plan.agent]
        layout = repr(kind.build_network(plan.problem, plan.settings))
        torch.manual_seed(self._seed(0))
        self.learner = kind.start(plan.problem, plan.settings, plan.device)
        if repr(self.learner.network) != layout:
            raise InputError(
                f"{plan.agent}'s network is not what its build_network returns, so a saved agent "
                "would load as another. Make the network in build_network."
            )
        self.learner.budget = plan.steps
        if plan.saved is not None:
            self._restore(plan.saved)
        self.checkpoint()
        if plan.out is not None:
            from torch.utils.tensorboard import SummaryWriter

            # Hide what an earlier attempt logged after its last checkpoint.
            first = self.steps + 1 if self.curve else self.steps
            self.writer = SummaryWriter(str(plan.out / "tensorboard"), purge_step=first)
        if not self.curve:
            self._score()

    def advance(self) -> None:
        plan, done = self.plan, self.steps // self.round_steps
        passed = (self.steps + self.round_steps / 2) / plan.steps
        rate = plan.settings.learning_rate * min(passed / WARM_UP, 1 - passed)
        started = time.process_time()
        try:
            figures = self.learner.advance(self._seed(done + 1), rate)
        except (RuntimeError, ValueError) as error:
            # torch's distributions and our environments stop at the first number that is not one.
            if self._is_finite() and not re.search(r"(?i)\b(nan|inf|constraint)\b", str(error)):
                raise
            raise self._diverged() from None
        self.seconds += time.process_time() - started
        self.steps += self.round_steps
        if not self._is_finite():
            raise self._diverged()
        if (done + 1) % self.log_every == 0:
            self._log(figures | {"train/learning_rate": rate})
        if done + 1 in self.marks:
            self._score()

    def agent(self) -> Agent:
        plan = self.plan
        return Agent(
            plan.problem,
            plan.agent,
            plan.seed,
            asdict(plan.settings),
            self.learner.network,
            plan.settings.encoding(plan.problem),
            self.steps,
            self.seconds,
            list(self.curve),
        )

    def checkpoint(self) -> None:
        if self.plan.out is not None:
            more = {"budget": self.plan.steps, "learner": self.learner.state()}
            write_archive(self.plan.out / CHECKPOINT_FILE, contents_of(self.agent()) | more, True)
        self.saved_at = time.monotonic()

    def finish(self) -> Agent:
        agent = self.agent()
        if self.plan.out is not None:
            agent.save(self.plan.out / AGENT_FILE, overwrite=True)
            (self.plan.out / CHECKPOINT_FILE).unlink(missing_ok=True)
        return agent

    def close(self) -> None:
        if self.writer is not None:
            self.writer.close()

    def _is_finite(self) -> bool:
        modules = [part for part in self.learner.parts.values() if isinstance(part, nn.Module)]
        return all(weight.isfinite().all() for each in modules for weight in each.parameters())

    def _diverged(self) -> InputError:
        return InputError(
            f"Training diverged after {self.steps:,} steps. Lower the learning_rate setting."
        )

    def _restore(self, saved: dict[str, Any]) -> None:
        try:
            self.learner.restore(saved["learner"])
        except (AttributeError, LookupError, RuntimeError, TypeError, ValueError):
            raise damaged(Path(self.plan.out or "", CHECKPOINT_FILE)) from None
        self.steps, self.seconds, self.curve = saved["steps"], saved["seconds"], saved["curve"]

    def _seed(self, round_number: int) -> int:
        return int(np.random.SeedSequence([self.plan.seed, round_number]).generate_state(1)[0])

    def _score(self) -> None:
        if self.solution is None:
            return
        result = solvers.evaluate(self.agent(), self.solution, CURVE_EPISODES, CURVE_SEED)
        self.curve.append(curve_point(self.steps, self.seconds, result))
        is_bound = result.method == "bound"
        self.gap_text = f"profit {result.value.mean:,.2f}"
        if result.has_gap:
            self.gap_text = f"gap {'at most ' if is_bound else ''}{result.gap.mean:.3%}"
            self._log({"eval/gap_at_most" if is_bound else "eval/gap": result.gap.mean})
        self._log({"eval/value": result.value.mean})

    def _log(self, figures: dict[str, float]) -> None:
        if self.writer is not None:
            for name, value in figures.items():
                self.writer.add_scalar(name, value, self.steps)


def _existing_run(out: PathLike | None, resume: bool, overwrite: bool) -> Path | None:
    """Return the file to resume from, and refuse to replace one unasked."""
    if resume and overwrite:
        raise InputError("Resuming continues a run and overwriting replaces it. Ask for only one.")
    if out is None:
        if resume:
            raise InputError("resume=True needs the run's folder. Pass it as out.")
        return None
    if Path(out).exists() and not Path(out).is_dir():
        raise InputError(f"{out} is a file. Give a folder for the run.")
    file = saved_file(out)
    if file is not None and not resume and not overwrite:
        raise InputError(
            f"{out} already holds a run. Choose another folder, continue it with --resume "
            "(resume=True), or replace it with --overwrite (overwrite=True)."
        )
    return file if resume else None


def _same(file: Path, name: str, asked: object, saved: object) -> None:
    if asked != saved:
        raise InputError(
            f"{file} was trained with {name} = {saved!r}, not {asked!r}. Resume with the same "
            "value, or train in another folder."
        )


@contextmanager
def _own_globals(threads: int) -> Iterator[None]:
    """Set torch up as the learners need it, then put back all that training changes."""
    python, numpy, earlier = random.getstate(), np.random.get_state(), torch.get_num_threads()  # noqa: NPY002
    dtype = torch.get_default_dtype()
    torch.set_num_threads(threads)
    torch.set_default_dtype(torch.float32)
    try:
        with torch.random.fork_rng(devices=[]), torch.inference_mode(False), torch.enable_grad():
            yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)  # noqa: NPY002
        torch.set_num_threads(earlier)
        torch.set_default_dtype(dtype)


@contextmanager
def _held_interrupts() -> Iterator[threading.Event]:
    """Turn a first Ctrl-C into an event, so that the round can end. A second stops at once."""
    event = threading.Event()
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield event
        return

    def hold(*_: object) -> None:
        event.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, hold)
    try:
        yield event
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if event.is_set():
        raise KeyboardInterrupt
