"""Frames to validated choice logs, and the ways to make a log."""
