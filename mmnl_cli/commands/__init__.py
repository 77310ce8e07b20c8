"""The command line. `main` is the entry point, and `flags` has the flags that commands share.

Each subcommand's module declares its flags and calls the API, which is imported only when the command runs.
"""
