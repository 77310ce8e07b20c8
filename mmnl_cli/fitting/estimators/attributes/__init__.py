"""Attributes as a prior: a row is shrunk towards what its attributes predict, outside the kernel."""
