"""The assortments that earn most under a model, and the rules that bind them."""
