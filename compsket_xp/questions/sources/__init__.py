"""`sources`. Start at call.py."""
