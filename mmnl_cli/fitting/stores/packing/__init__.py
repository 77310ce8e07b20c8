"""From observations to shards, in whichever of the two layouts suits the log."""
