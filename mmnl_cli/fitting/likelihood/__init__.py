"""The loss and its derivatives over a log, and what one reading of the log tells."""
