"""Sequencing counts: recognising them, and thinning the groups to common rates."""
