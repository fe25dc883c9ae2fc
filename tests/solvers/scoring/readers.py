"""Two players that are given nothing but the conversation.

`parsed` reads a task back into the keys of a problem file. `Rebuilder` hands those to the solver,
which shows that the text is complete. `Planner` follows the words with a dynamic programme of its
own, which shows that they mean what the environment does.
"""

import json
import re
from functools import cache
from itertools import pairwise, product

import numpy as np
from scipy import stats

from subst_env import load_problem
from subst_env.model.economics import next_belief
from subst_env.solvers import solve

NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?"
VALUE = rf'(?:\[(?:\[[^][]*\](?:, )?)+\]|\[[^][]*\]|{NUMBER}|".*?")'
RUN = rf"({VALUE}) in periods? (\d+)(?: to (\d+))?"


def after(words, text, default=None):
    """Return the value, or the values by period, that follow some words."""
    found = re.search(rf"{re.escape(words)} ((?:{RUN}(?:, )?)+|{VALUE})", text)
    if not found:
        return default
    said = found[1].replace("unlimited", '"none"')
    if not (runs := re.findall(RUN, said)):
        return json.loads(said)
    rows = [json.loads(row) for row, a, b in runs for _ in range(int(a), int(b or a) + 1)]
    return {"by_period": rows}


def table(text, **words):
    found = {key: after(said, text) for key, said in words.items()}
    return {key: value for key, value in found.items() if value is not None}


def shock(letter, text):
    name, said = re.search(rf"where {letter} is (\w+) (.*?)\. [A-Z]", text).groups()
    sizes = {"half_width": "half-width", "std": "deviation", "max_drop": "minus"}
    return {"distribution": name} | table(said, **sizes)


def numbers(text):
    keys = "quality price_sensitivity intercept slopes mismatch_cost positions shares prices"
    return {
        "choice": table(text, **{key: f"\n{key}:" for key in keys.split()}),
        "demand": table(text, market_size="\nmarket size:"),
        "costs": table(text, purchase="\npurchase cost:"),
    }


def parsed(text):
    data = numbers(text) | {"products": after("sells", text), "discount": after("D =", text)}
    data["horizon"] = after("The last period is", text, -1) + 1 or "infinite"
    data |= table(text, episode_length="You play")
    marks = {"logit": "w_j", "linear": "slopes", "locational": "evenly", "fixed": "do not set"}
    data["choice"]["model"] = next(name for name, mark in marks.items() if mark in text)
    data["costs"] |= table(
        text,
        salvage="salvage value",
        holding="after a period's sales:",
        backlog="owed at the end of a period:",
        lost_sale="each unit turned away:",
        order="that you order:",
        joint_order="any order:",
        waste="no holding:",
    )
    data["prices"] = table(text, min="Lowest:", max="Highest:", ladder="ladder:")
    data["supply"] = table(
        text,
        lead_time="Lead time:",
        capacity="Largest order:",
        shelf_life="Shelf life:",
        sell_first="sell first:",
        pack="multiple of",
        min_order="that is at least",
    )
    rule = "lost" if "does not wait" in text else "backlog"
    data["shortage"] = {"rule": rule} | table(text, substitution="With s =")
    demand = data["demand"]
    demand |= table(text, counts="and so on are") | {"whole_units": "whole numbers" in text}
    if "where v is" in text:
        demand["volume"] = {k: v for k, v in shock("v", text).items() if k != "max_drop"}
    if "where e is" in text:
        form = "proportional" if "(N + e_j)" in text else "additive"
        demand["noise"] = shock("e", text) | {"form": form} | table(text, correlation="matrix")
    if names := after("one of the states", text):
        hidden = "never told" in text
        states = dict(zip(names, map(numbers, text.split("In state ")[1:]), strict=True))
        for state in states.values():
            state["choice"].pop("prices", None)
            if hidden:
                del state["costs"]
        data["market"] = {"hidden": hidden, "states": states}
        data["market"] |= table(text, transition="after i:", start="states now are")
    return data


def state_in(text, problem):
    """Return the period, and the keywords of `decide`, from the end of a message."""
    now = text[text.rindex("It is period") :]
    period, lines = after("It is period", now), re.findall(r'^".*": .*', now, re.MULTILINE)

    def amounts(words, first, counts):
        for line, count in zip(lines, counts, strict=True):
            found = {int(t): float(x) for x, t in re.findall(rf"({NUMBER}) {words} (\d+)", line)}
            yield [found.get(t, 0.0) for t in range(first, first + count)]

    return period, {
        "inventory": [after('":', line) for line in lines],
        "ages": list(amounts("of them expiring after period", period, problem.shelf_life)),
        "pipeline": list(amounts("arriving in period", period + 1, problem.lead_time - 1)),
        "market": after("The state is", now),
    }


@cache
def solved(data):
    return solve(load_problem(json.loads(data)))


class Rebuilder:
    def __init__(self, start=None):
        """`start` only tells the solver how much stock to cover."""
        self.start = {"start": start} if start else {}

    def __call__(self, messages):
        said = [message["content"] for message in messages if message["role"] == "user"]
        solution = solved(json.dumps(parsed(said[0]) | self.start))
        problem, belief = solution.problem, None
        if problem.hidden:
            belief = problem.markets.start
            for before, text in pairwise(said):
                period, state = state_in(before, problem)
                order, prices, sold = (
                    np.array(after(word, text), float) for word in ("ordered", "prices", "sold")
                )
                shelf = state["inventory"] + order * (problem.lead_time == 0)
                belief = next_belief(problem, period, belief, shelf, prices, sold)
        period, state = state_in(said[-1], problem)
        if not problem.shelf_life.any():
            del state["ages"]
        decision = solution.decide(period=period, belief=belief, **state)
        return json.dumps({"orders": decision.order.tolist(), "prices": decision.prices.tolist()})


class Planner:
    """For one product that expires, with lost sales, a ladder, a capacity and a hidden market."""

    def __call__(self, messages):
        said = [message["content"] for message in messages if message["role"] == "user"]
        if len(said) == 1:
            self.read(parsed(said[0]))
            self.belief = tuple(self.market["start"])
        else:
            (price,), (sold,) = after("prices", said[-1]), after("sold", said[-1])
            chances = self.chances(len(said) - 2, price, self.shelf)
            self.belief = self.updated(self.belief, chances[sold])
        now, period = said[-1][said[-1].rindex("It is period") :], len(said) - 1
        # Each unit is known by the period after which it expires.
        found = re.findall(r"(\d+) of them expiring after period (\d+)", now)
        units = [int(t) for count, t in found for _ in range(int(count))]
        for count, t in re.findall(r"(\d+) arriving in period (\d+)", now):
            units += [int(t) + self.life - 1] * int(count)
        _, order, price = self.best(period, tuple(units), self.belief)
        self.shelf = after('":', now) + order * (self.lead == 0)
        return f'I will do this.\n```json\n{{"orders": [{order}], "prices": [{price}]}}\n```'

    def read(self, data):
        if data != getattr(self, "data", None):
            self.data, self.market, supply = data, data["market"], data["supply"]
            self.life, self.lead = supply["shelf_life"][0], supply.get("lead_time", [0])[0]
            self.best, self.chances = cache(self._best), cache(self._chances)

    @staticmethod
    def at(value, t):
        return np.ravel(value["by_period"][t] if isinstance(value, dict) else value)[0]

    def _chances(self, t, price, shelf):
        """Return the chance of each number sold (rows) in each state."""
        means = []
        for state in self.market["states"].values():
            choice = state["choice"]
            w = np.exp(choice["quality"][0] - choice["price_sensitivity"][0] * price)
            means.append(self.at(state["demand"]["market_size"], t) * w / (1 + w))
        below = stats.poisson.pmf(np.arange(shelf)[:, None], means)
        return np.vstack([below, 1 - below.sum(0)])

    def updated(self, belief, chances):
        joint = belief * chances
        return tuple((joint / joint.sum() @ self.market["transition"]).tolist())

    def _best(self, t, units, belief):
        data, options = self.data, []
        cost, discount = (
            {k: self.at(v, t % data["horizon"]) for k, v in data["costs"].items()},
            data["discount"],
        )
        if t == data["horizon"]:
            return cost["salvage"] * len(units), 0, 0
        orders = range(0, data["supply"]["capacity"][0] + 1, data["supply"].get("pack", [1])[0])
        for order, price in product(orders, data["prices"]["ladder"][0]):
            owned = units + (t + self.lead + self.life - 1,) * order
            shelf = sorted(unit for unit in owned if unit < t + self.life)
            shelf = shelf[::-1] if data["supply"]["sell_first"] == ["newest"] else shelf
            due = [unit for unit in owned if unit >= t + self.life]
            value = -cost["purchase"] * order - cost.get("order", 0) * (order > 0)
            for sold, chances in enumerate(self.chances(t, price, len(shelf))):
                kept = [unit for unit in shelf[sold:] if unit > t]
                costs = cost["holding"] * len(kept) + cost["waste"] * shelf[sold:].count(t)
                later = self.best(t + 1, tuple(sorted(kept + due)), self.updated(belief, chances))
                value += chances @ belief * (discount * (price * sold + later[0]) - costs)
            options.append((value, order, price))
        return max(options)
