"""A benchmark's results: statistics, tables, pictures and the page."""

from subst_env.moved import names_from

__getattr__ = names_from(__name__)
