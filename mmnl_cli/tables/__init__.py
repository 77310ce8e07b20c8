"""Tables in and out. Start reading at `reading`.

- `discovery` turns what the user names into `sources`. Each file goes to the reader of its format:
  `text_files` (with `delimited` and `json_structure`), `arrow_files` or `workbooks`. They find the `header`,
  drop `totals`, and yield `batches`.
- `locations` lists, opens and uploads files, whether they are at a path or at a URL.
- A `table` parses its columns with `scalar_cells`, `time_cells` and `list_cells`, and names the place of a
  fault. `roles` and `vendors` say which column is which.
- `output` writes the formats, into `output_files` that appear whole or not at all.
"""
