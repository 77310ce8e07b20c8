"""The optimisers. They see arrays only, and do their own arithmetic to search but not to report."""
