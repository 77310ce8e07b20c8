"""Long and wide tables, as surveys and choice experiments are kept, to a log."""
