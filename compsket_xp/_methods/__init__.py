"""One file a method, named as ``method=`` names it.

Each has ``decide(problem, sketches) -> Decision``, and serves single tests and scans alike.
"""
