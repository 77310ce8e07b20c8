"""What a command shows: tables and reports on standard output, and words on standard error."""
