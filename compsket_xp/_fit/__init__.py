"""The pooled fit of all cells, and its residuals."""
