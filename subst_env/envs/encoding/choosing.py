"""Working out a problem's encoding from its natural sizes."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from subst_env.arrays import frozen
from subst_env.envs.encoding.box import Encoding
from subst_env.envs.encoding.discrete import DiscreteEncoding, IndexedEncoding
from subst_env.envs.encoding.frictions import FrictionEncoding
from subst_env.envs.encoding.raw import MAX_SHOPS, Raw, own_limits
from subst_env.envs.encoding.scale import Stretch
from subst_env.errors import InputError, one_of
from subst_env.io.fields import LARGEST
from subst_env.model.problem import Problem
from subst_env.model.scales import scales_of
from subst_env.model.shocks import demand_at, demand_spread

BOXES = ("shares", "prices")
ACTIONS = (*BOXES, "discrete", "indexed")
OBSERVATIONS = ("sales", "belief", "state")
MAX_ACTIONS = 1_000_000
"""The most values of an "indexed" action, and of all entries of a "discrete" one together."""


def encoding_of(
    problem: Problem,
    actions: str | None = None,
    wide: bool = False,
    observe: str | None = None,
    raw: Raw | None = None,
) -> Encoding:
    """Return a problem's encoding. It does not depend on the problem's start.

    `wide` triples how far an action near 0 moves a share or price. That suits learners whose
    exploration is tuned; an untuned one explores far too much with it. With `observe="state"`,
    the encoding is that of `problem.revealed`.
    """
    observe = _checked_observe(problem, observe)
    problem = problem.revealed if observe == "state" else problem
    if raw is not None:
        if wide or actions == "shares":
            raise InputError(
                'Shares and wide actions depend on the demand model, so units="raw" has neither. '
                'Use actions="prices", "discrete" or "indexed".'
            )
        return _raw_encoding(problem, one_of("actions", actions or "prices", ACTIONS), observe, raw)
    if actions is None:
        actions = "prices" if problem.hidden else "shares"
    if one_of("actions", actions, ACTIONS) == "shares" and problem.hidden:
        raise InputError(
            f"actions = 'shares' would need the market's state, which {problem.name!r} hides. Use "
            'actions="prices", "discrete" or "indexed".'
        )
    return _encoding(problem, actions, bool(wide), observe)


def encoding_for(
    problem: Problem, observation: ArrayLike, actions: str | None = None, observe: str | None = None
) -> Encoding:
    """Return the encoding that gave an observation. Its length tells sales from a belief."""
    if observe is None and problem.hidden:
        size = np.shape(observation)[-1:]
        sales, belief = (encoding_of(problem, observe=kind) for kind in OBSERVATIONS[:2])
        if sales.observation_size == belief.observation_size:
            raise InputError(
                f"The two kinds of observation of {problem.name!r} have the same length. Pass "
                'observe="sales" or observe="belief", as in the environment.'
            )
        observe = "belief" if size == (belief.observation_size,) else "sales"
    return encoding_of(problem, actions, observe=observe)


def _checked_observe(problem: Problem, observe: str | None) -> str | None:
    if observe is None:
        return "sales" if problem.hidden else "state" if problem.markets else None
    one_of("observe", observe, OBSERVATIONS)
    if problem.markets is None:
        raise InputError(
            f"observe = {observe!r} needs a market, which {problem.name!r} lacks. Leave it out."
        )
    if observe == "sales" and not problem.hidden:
        raise InputError(
            f"observe = 'sales' needs a hidden market, and that of {problem.name!r} is seen. Use "
            'observe="state", or set market.hidden = true.'
        )
    return observe if problem.hidden else "state"


@lru_cache(maxsize=32)
def _encoding(problem: Problem, actions: str, wide: bool, observe: str | None) -> Encoding:
    box = _paper_encoding(problem, actions if actions in BOXES else "shares", wide)
    if problem.has_frictions:
        scales, each = scales_of(problem), np.ones_like(problem.purchase)
        box = replace(
            FrictionEncoding(**vars(box)),
            stock_unit=frozen((scales.stock + scales.batch / 4)[problem.state.owner]),
            slope=frozen(each * (2 * scales.spread + scales.batch + scales.stock / 4)),
            up=frozen(np.minimum(scales.most_position, LARGEST)),
            observes=observe,
        )
    return box if actions in BOXES else _discrete(replace(box, actions=actions))


@lru_cache(maxsize=MAX_SHOPS)
def _raw_encoding(problem: Problem, actions: str, observe: str | None, raw: Raw) -> Encoding:
    none = frozen(np.zeros_like(problem.purchase))
    if len(raw.max_order) != problem.n_products:
        raise InputError(
            f"The limits are for another number of products than {problem.name!r} has."
        )
    _, lowest, highest = own_limits(problem)
    is_cut = (lowest < raw.min_price).any() or (highest > raw.max_price).any()
    if is_cut and problem.ladder is not None:
        raise InputError(
            f"The ladder of {problem.name!r} has rungs outside the limits, {list(raw.min_price)} "
            f"to {list(raw.max_price)}. Widen min_price and max_price, or take those rungs out."
        )
    low, most = none + raw.min_price, none + raw.max_order
    box = (FrictionEncoding if problem.has_frictions else Encoding)(
        problem,
        actions,
        stock_unit=np.ones(problem.state.amounts),
        selling=Stretch(low, none, none, raw.max_price - low),
        share_cap=np.ones(problem.horizon),
        slope=none,
        slope_per_share=none,
        up=np.floor(most) if problem.whole_units else most,
        up_per_share=none,
        observes=observe,
        raw=raw,
    )
    return box if actions in BOXES else _discrete(box)


def _discrete(box: Encoding) -> Encoding:
    problem, actions = box.problem, box.actions
    has_rungs = problem.ladder is not None or (problem.market.low == problem.market.high).all()
    if not (problem.whole_units and has_rungs):
        raise InputError(
            f"actions = {actions!r} needs demand.whole_units, and prices.ladder or fixed prices, "
            f'which {problem.name!r} lacks. Use actions="shares" or "prices".'
        )
    encoding = (DiscreteEncoding if actions == "discrete" else IndexedEncoding)(**vars(box))
    count = encoding.count if isinstance(encoding, IndexedEncoding) else int(encoding.sizes.sum())
    if count > MAX_ACTIONS:
        instead = '"discrete" or "shares"' if actions == "indexed" else '"shares"'
        raise InputError(
            f"actions = {actions!r} would have more than {MAX_ACTIONS:,} values on "
            f"{problem.name!r}. Use actions={instead}, or set a smaller supply.capacity."
        )
    return encoding


def _paper_encoding(problem: Problem, actions: str, wide: bool) -> Encoding:
    scales, periods = scales_of(problem), np.arange(problem.horizon)
    none = np.zeros_like(problem.purchase)
    customers = problem.market_size[:, None]
    by_share, flat = demand_spread(problem)
    flat_up = demand_at(problem, periods, none, scales.safe_score)
    share_up = demand_at(problem, periods, none + 1, scales.safe_score) - flat_up - customers
    selling = _selling(problem, actions)
    selling = selling if wide else selling._replace(slope=selling.slope / 3)
    return Encoding(
        problem,
        actions,
        stock_unit=scales.stock,
        selling=Stretch(*map(frozen, selling)),
        share_cap=scales.share_cap,
        slope=frozen(
            2 * flat + 0.01 * scales.stock + np.minimum(scales.ahead / 4, 2 * scales.stock)
        ),
        slope_per_share=frozen(2 * by_share + 0.1 * customers),
        up=frozen(flat_up.clip(min=0) + scales.ahead + 0.01 * scales.stock),
        up_per_share=frozen(share_up.clip(min=0) + 0.1 * customers),
    )


def _selling(problem: Problem, actions: str) -> Stretch:
    scales, choice, market = scales_of(problem), problem.choice, problem.market
    middle = scales.usual_shares
    if actions == "shares":
        low = market.least
        high = np.maximum(np.minimum(market.most, scales.share_cap[:, None]), middle)
        slope = np.minimum(np.maximum(middle, scales.share), (high - low) / 2)
    else:
        ranges = [
            choice.price_range(market[t], middle[t], scales.share_cap[t])
            for t in range(1 if problem.infinite else problem.horizon)
        ]
        low, high = np.transpose(ranges, (1, 0, 2))
        prices = choice.prices(middle)
        # Match the share encoding: the slope is the price change that moves a share by its size.
        slope = np.minimum(10 * abs(choice.prices(0.9 * middle) - prices), (high - low) / 2)
        slope, middle = np.maximum(slope, (high - low) / 100), prices.clip(low, high)
    return Stretch(middle, slope, (middle - low).clip(min=0), (high - middle).clip(min=0))
