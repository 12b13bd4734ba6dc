"""Null distributions from relabelled units: one loop, which can be shared, saved and resumed."""
