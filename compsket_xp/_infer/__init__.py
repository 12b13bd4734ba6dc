"""From a pooled fit to p-values, with one file for each method or question."""
