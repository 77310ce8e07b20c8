"""From a table of rows to observations: parsing them, finding the bad ones, and reporting those."""
