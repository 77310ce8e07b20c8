"""A command's summary as data (`blocks`), and a renderer for each medium: `text`, `page` and `workbook`."""
