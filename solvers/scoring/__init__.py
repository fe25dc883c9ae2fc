"""Playing any agent, and measuring its regret."""
