"""One file a library. A function here overrides the primitive of the same name."""
