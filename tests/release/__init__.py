"""What release af51d39 answered, named and stored. ``tests/test_release.py`` holds us to it."""
