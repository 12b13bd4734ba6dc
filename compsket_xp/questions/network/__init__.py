"""`network_test`. Start at test.py."""
