"""From the rows of a sales table to clean arrays by store, period and product."""

from subst_env.fitting.sales.panel import Sales
from subst_env.fitting.sales.read import read_sales

__all__ = ["Sales", "read_sales"]
