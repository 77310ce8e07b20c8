"""The prices that earn most, when all types pay the same."""
