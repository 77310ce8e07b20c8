"""The log-likelihood and its derivatives. `passes.py` is the interface, and defines the terms."""
