"""The forms in which users hold their data, reduced to numbers, names and labels."""
