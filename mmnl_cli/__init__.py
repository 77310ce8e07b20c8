"""Learn what each customer type prefers, and which assortment earns most from it."""

__version__ = "1.0.0"
