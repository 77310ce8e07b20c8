"""Making a log of an export.

Each layout has a module with its entry point: `long`, `wide`, `transactions` and `events`. All read through
`export`. Long and wide tables share `cases`, and the steps of the other two are in `till` and `clickstream`.

A new layout is one more such module, with a record of options, a request in `api.prepare` and a command in
`commands.prepare`. A new vendor of a known layout is a row in `tables.vendors`.
"""
