"""Solve a problem, train an agent on it, and print its gap. The same as `subst-env train`."""

import sys

from subst_env.cli import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
