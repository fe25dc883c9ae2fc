"""From today's stock to orders and prices."""

from subst_env.fitting.advice.adviser import advise
from subst_env.fitting.advice.result import Advice
from subst_env.moved import names_from

__all__ = ["Advice", "advise"]
__getattr__ = names_from(__name__)
