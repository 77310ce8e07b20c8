"""Bytes to Polars frames and back: formats, encodings, standard input, atomic writes."""
