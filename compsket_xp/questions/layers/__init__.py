"""`compare_models`. Start at compare.py."""
