"""One module a subcommand: parse flags, call the library, render. Heavy imports wait until a command runs."""
