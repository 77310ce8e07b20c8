"""What the posterior adds to a plan: intervals for its revenue, and exploration."""
