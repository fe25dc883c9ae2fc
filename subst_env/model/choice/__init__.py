"""Choice models: how prices set market shares, and the reverse."""

from subst_env.model.choice.base import Choice, Market, RevenuePiece
from subst_env.model.choice.fixed import Fixed
from subst_env.model.choice.linear import Linear
from subst_env.model.choice.locational import Locational
from subst_env.model.choice.logit import Logit

CHOICE_MODELS: dict[str, type[Choice]] = {
    kind.name: kind for kind in (Logit, Linear, Locational, Fixed)
}

__all__ = [
    "CHOICE_MODELS",
    "Choice",
    "Fixed",
    "Linear",
    "Locational",
    "Logit",
    "Market",
    "RevenuePiece",
]
