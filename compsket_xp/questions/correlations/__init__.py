"""`correlation_scan`. Start at scan.py."""
