"""The rows of the groups that are compared, wherever they are stored."""
