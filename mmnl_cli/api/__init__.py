"""Each command as a function, with its flags as keywords.

Every function has a module of its own, so that using one does not import what the others need.
"""
