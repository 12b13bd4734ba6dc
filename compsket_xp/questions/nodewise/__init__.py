"""`nodewise_scan`. Start at scan.py."""
