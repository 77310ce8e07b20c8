"""What --history and --by-category add to a log and to its passes."""
