"""Dividing a log in two, however large it is."""
