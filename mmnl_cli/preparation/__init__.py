"""Making a log of an export.

Each layout has a module with its entry point: `long`, `wide`, `transactions`, `sales` and `events`.

- All read through `export`. A `coded_table` holds the cells, and `partitions` divides rows that are many.
- Long and wide tables share `cases`, and `answers` reads what a long one chose.
- The steps of the others are in `till`, `sales_table` and `clickstream`.
- Till lines and sales share `catalogue`, `periods` and `outliers`, and take other tables through `joins` and
  `offer_features`.

A new layout is one more such module, with a record of options, a request in `api.prepare` and a command in
`commands.prepare`. A new vendor of a known layout is a row in `tables.vendors`. `logs.layouts` tells the
layouts apart.
"""
