"""The problem: its state, choice, demand and one period's economics."""
