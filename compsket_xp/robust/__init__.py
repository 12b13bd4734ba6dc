"""The robust score, which is the default of every scan. Start at scan.py."""
