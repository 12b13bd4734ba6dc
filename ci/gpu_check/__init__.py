"""The check that ci/gpu runs."""
