"""Optimal and baseline policies, bounds and regret."""
