"""What is in a log or a model, as figures and as pictures."""
