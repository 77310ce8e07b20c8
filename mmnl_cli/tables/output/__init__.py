"""Frames to files and streams, whole or not at all."""
