"""Clickstreams and impression logs, which record what was shown apart from what was chosen."""
