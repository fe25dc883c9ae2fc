"""Scoring a policy over an infinite horizon."""
