"""`change_scan`. Start at scan.py."""
