"""From a till's export, however it is laid out, to the lines that are sales."""
