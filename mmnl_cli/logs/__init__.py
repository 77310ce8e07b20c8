"""Choice logs: from tables to validated batches of observations. Start reading at `log_reader`.

- `log_columns` finds a log's columns, and `feature_kinds` what each feature is. For a table that is no log,
  `layouts` works out the `prepare` command. `row_filter` applies `--where`.
- `log_parser` checks each row, with `shared_offers` and `bad_rows`, and gives a `choice_log`.
- `screening` and `overlap` find the rows that look wrong only beside the rest of the log.
- `splitting` and `simulation` are the commands `split` and `simulate`. `scratch` spills data to disk.
"""
