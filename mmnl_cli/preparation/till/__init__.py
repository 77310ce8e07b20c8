"""Till lines, which record what sold but not what was on offer, to a log."""
