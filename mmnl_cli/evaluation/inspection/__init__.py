"""What `inspect` shows of a log or a model."""
