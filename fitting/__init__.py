"""From a table of sales to a problem, and from today's stock to orders and prices."""

from subst_env.fitting.advice import Advice, advise
from subst_env.fitting.pipeline import fit
from subst_env.fitting.result import Fit
from subst_env.fitting.sales import Sales, read_sales

__all__ = ["Advice", "Fit", "Sales", "advise", "fit", "read_sales"]
