"""From sales to the parameters of demand, with their errors."""

from subst_env.moved import names_from

__getattr__ = names_from(__name__)
