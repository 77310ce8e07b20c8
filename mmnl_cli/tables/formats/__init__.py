"""A reader for each format, and the recognising of a file by its bytes."""
