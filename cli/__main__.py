"""`python -m subst_env.cli`."""

from subst_env.cli import main

if __name__ == "__main__":
    main()
