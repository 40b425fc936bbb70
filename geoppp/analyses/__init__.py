"""One module for each other question."""
