"""Choice logs: reading, checking, screening, splitting and simulating them. `log_reader` is the way in."""
