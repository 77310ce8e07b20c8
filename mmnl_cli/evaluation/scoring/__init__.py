"""How well a model foretells a log. Each score is summed batch by batch, so the log may be of any length."""
