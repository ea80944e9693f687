"""A program with its data as a log density, and what watches its filters."""
