"""`sparse_test`, `dense_test` and `adaptive_test`. Start at tests.py."""
