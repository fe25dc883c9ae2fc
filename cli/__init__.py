"""The `subst-env` command: parsing and printing only."""

from subst_env.cli.app import main

__all__ = ["main"]
