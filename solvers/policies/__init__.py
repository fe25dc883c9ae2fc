"""What a policy is, and the baselines."""
