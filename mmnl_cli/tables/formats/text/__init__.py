"""Tables that are text: delimited, or JSON."""
