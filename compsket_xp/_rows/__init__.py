"""Rows as a source of blocks: where they are stored, lazy steps on them, and their sums."""
