"""The environment in words, for language models: text out, and a JSON reply in."""

import json
import re
import string
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from subst_env.arrays import Floats
from subst_env.envs.batch import HIDDEN_KEYS
from subst_env.envs.single import SubstEnv
from subst_env.envs.task import task_of, worded
from subst_env.errors import InputError, whole_number
from subst_env.io.fields import LARGEST
from subst_env.model.decision import Decision, checked_decision
from subst_env.model.problem import Problem

MAX_REPLY = 100_000
"""The most characters in a reply: room for some 25,000 tokens of reasoning."""
_OUTCOMES = {"order": "ordered", "prices": "prices", "demand": "demand", "sales": "sold"}
_OUTCOMES |= {"lost_sales": "turned away", "waste": "expired", "revenue": "revenue"}


class TextWrapper(gym.Wrapper[str, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Observations in words, the first of which sets the task, and actions that are JSON replies.

    A bad reply gets a message, a reward of 0 and another try at the same period. `info` adds the
    episode's counts of replies, bad_replies and fallbacks, and at a retry has only those.

    Args:
        env: One of our single environments. Its kind of action plays no part.
        retries: How many bad replies a period forgives. At one more, nothing is ordered.
    """

    def __init__(self, env: gym.Env[Any, Any], retries: int = 2) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, retries=retries)
        core = getattr(env, "unwrapped", None)
        if not isinstance(core, SubstEnv) or hasattr(core, "family"):
            raise InputError("TextWrapper needs one environment of one problem, as SubstEnv-v0 is.")
        super().__init__(env)
        self._core, problem = core, core.problem
        self.retries = whole_number("retries", retries, 0, 99)  # scoring allows 1000 steps a period
        units = ", ".join(f"<units of {name}>" for name in problem.products)
        prices = ", ".join(f"<price of {name}>" for name in problem.products)
        prices = f', "prices": [{prices}]' * (problem.choice.name != "fixed")
        self._form = f'{{"orders": [{units}]{prices}}}'
        periods = range(problem.horizon if problem.varies_by_period else 1)
        fallbacks = np.array([self._fallback(t).prices for t in periods])
        example = '{{"orders": {}' + ', "prices": {}' * bool(prices) + "}}"
        example = worded(example, [0] * problem.n_products, fallbacks[0])
        example = f"Reply in JSON. For example, this orders nothing in period 0: {example}"
        self._echoes = self._form, example
        self.task = f"{task_of(problem)}\n\n{example}" + worded(
            "\nA reply that cannot be played is sent back. Retries a period: {}. If they run out, "
            "nothing is ordered, and the prices are {:t}.",
            retries,
            fallbacks,
        )
        # Names and ladders recur in a state and its message. The rest is numbers and short phrases.
        longest = 5 * len(self.task) + 500 * problem.state.width
        letters = frozenset(string.printable + self.task + self._form + repr(problem.products))
        self.observation_space = gym.spaces.Text(longest, charset=letters)
        self.action_space = gym.spaces.Text(MAX_REPLY, min_length=0, charset=letters)
        self.counts: dict[str, int] = {}

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[str, dict[str, Any]]:
        """Start an episode, with the environment's own seed and options."""
        info, self._tries = self.env.reset(seed=seed, options=options)[1], 0
        if not info:
            raise InputError("TextWrapper words what `info` holds. Leave out infos=False.")
        self.counts = dict.fromkeys(("replies", "bad_replies", "fallbacks"), 0)
        return f"{self.task}\n\n{self._state(True)}", info | self.counts

    def step(self, action: Any) -> tuple[str, Any, bool, bool, dict[str, Any]]:
        """Play a reply, or say what to mend in it."""
        core, text = self._core, ""
        if not self.counts or core.period == core.problem.horizon:
            raise gym.error.ResetNeeded("No episode is running. Call reset() before step().")
        self.counts["replies"] += 1
        try:
            decision = decision_in(action, core.problem, core.period, core.state, self._echoes)
        except InputError as error:
            self.counts["bad_replies"] += 1
            self._tries, text = self._tries + 1, f"Your reply cannot be played. {error} "
            if (left := self.retries + 1 - self._tries) > 0:
                text += f"Tries left: {left}.\n{self._state()}"
                return text, 0.0, False, False, dict(self.counts)
            self.counts["fallbacks"] += 1
            decision, text = self._fallback(core.period), f"{text}No tries are left.\n"
        _, reward, terminated, truncated, info = self.env.step(decision)
        self._tries, told = 0, info.keys() - HIDDEN_KEYS * core.problem.hidden
        facts = [worded(f"{_OUTCOMES[k]} {{}}", info[k]) for k in _OUTCOMES if k in told]
        text += f"In period {core.period - 1}: {'; '.join(facts)}.\n"
        text += "The episode is over." if terminated or truncated else self._state()
        return text, reward, terminated, truncated, info | self.counts

    def _fallback(self, period: int) -> Decision:
        problem, stock = self._core.problem, self._core.inventory
        shares = _allowed(problem, period, problem.market.centre[period])
        return Decision.of(problem, period, stock, stock, shares)

    def _state(self, is_first: bool = False) -> str:
        core, problem = self._core, self._core.problem
        lines = [f"It is period {core.period}."]
        if problem.markets and not problem.hidden:
            lines.append(worded("The state is {}.", problem.markets.names[core.belief.argmax()]))
        elif problem.markets and (is_first or core.observe == "belief"):
            lines.append(worded("The chances of the states now are {}.", core.belief))
        for j, (ages, pipeline) in enumerate(zip(core.ages, core.pipeline, strict=True)):
            line = worded("{}: {} in stock", problem.products[j], core.inventory[j])
            for t, units in enumerate(ages, core.period):
                line += worded(", {} of them expiring after period {}", units, t) * (units > 0)
            for t, units in enumerate(pipeline, core.period + 1):
                line += worded(", and {} arriving in period {}", units, t) * (units > 0)
            lines.append(line)
        lines += "Reply with this JSON, putting a number for each <>:", self._form
        return "\n".join(lines)


def decision_in(
    reply: Any, problem: Problem, period: int, state: Floats, echoes: tuple[str, ...]
) -> Decision:
    """Return the one decision that a reply names, or raise `InputError` to say what to mend."""
    if not isinstance(reply, str) or len(reply) > MAX_REPLY:
        raise InputError(f"It must be a string of at most {MAX_REPLY:,} characters.")
    # Neither a draft in a model's thinking nor an echo of the question is an answer.
    text = reply.rpartition("</think>")[2].partition("<think>")[0]
    for echo in echoes:
        text = text.replace(echo, "")
    answers = [each for each in _values(r'(?=\{\s*")', text) if each and "orders" in each]
    if not answers:
        raise InputError(
            f'It holds no valid JSON object with the key "orders".{_json_fault(text)} Use double '
            "quotes, a plain number in place of each <...>, and no comma before ] or }."
        )
    given = {"prices": problem.market.low[0].tolist()} if problem.choice.name == "fixed" else {}
    for key in ("orders", "prices"):
        named = [*_values(rf"""["']{key}["']\s*:\s*(?=[\[\d])""", text)]
        if len({repr(each) for each in named + [each.get(key) for each in answers]}) > 1:
            raise InputError(f'It has more than one value for "{key}". Give only your final one.')
        value, size = answers[0].get(key, given.get(key)), problem.n_products
        given[key] = row = value if isinstance(value, list) else [value]
        if len(row) != size or not all(type(x) is float and 0 <= x <= LARGEST for x in row):
            raise InputError(
                f'"{key}" must be a list of length {size}: a number from 0 to {LARGEST:g} for each '
                "product, with no quotes."
            )
    prices, stock = np.array(given["prices"]), problem.state.stock(state)
    shares = _allowed(problem, period, problem.choice.shares(prices).clip(min=0))
    decision = Decision.of(problem, period, stock, stock + given["orders"], shares)
    if not np.allclose(decision.prices, prices, 1e-7, 1e-9):  # the text has ten digits
        fault = "are off the ladder or " if problem.ladder else ""
        fault += "break a limit on prices or shares"
        raise InputError(worded(f"The prices {fault}. Allowed near them: {{}}.", decision.prices))
    return checked_decision(problem, period, state[None], decision)


def _json_fault(text: str) -> str:
    """Say why the first object that looks like an answer is not JSON, if there is one."""
    if match := re.search(r"""\{\s*["']?(orders|prices)""", text):
        try:
            json.JSONDecoder(parse_int=float).raw_decode(text, match.start())
        except json.JSONDecodeError as error:
            return f" JSON error: {error.msg}, at {text[error.pos : error.pos + 12]!a}."
        except RecursionError:
            return " Its brackets are nested too deeply."
    return ""


def _values(before: str, text: str) -> Iterator[Any]:
    """Yield the JSON value that follows each match of a pattern, or None if it is not valid."""
    for match in re.finditer(before, text):
        try:
            yield json.JSONDecoder(parse_int=float).raw_decode(text, match.end())[0]
        except (ValueError, RecursionError):
            yield None


def _allowed(problem: Problem, period: int, shares: Floats) -> Floats:
    """Return these shares if a period allows them, and else some nearby that it does."""
    if (ladder := problem.ladder) is None:
        return problem.choice.confine(shares, problem.market[period])
    return ladder.shares(ladder.nearest_offered(ladder.index_of(shares, period), period))
