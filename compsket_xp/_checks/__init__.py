"""Checks of what the rows say against the assumptions of a method."""
