"""The pooled fit of all cells, exact or local, and its residuals."""
