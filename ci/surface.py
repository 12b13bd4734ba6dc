"""Fails if a public name or argument of the latest release has gone, or is called differently."""

import sys

import griffe

RELEASE = "af51d39"
# Results are returned, never built by users: their constructors take private types.
PRIVATE = ("Result.__init__",)
# tests/test_release.py holds what a value does, which matters more than how it is spelt.
VALUES = (
    griffe.BreakageKind.ATTRIBUTE_CHANGED_VALUE,
    griffe.BreakageKind.PARAMETER_CHANGED_DEFAULT,
)

released = griffe.load_git("compsket_xp", ref=RELEASE, resolve_aliases=True)
current = griffe.load("compsket_xp", search_paths=["."], resolve_aliases=True)
breaks = [
    change.explain()
    for change in griffe.find_breaking_changes(released, current)
    if change.kind not in VALUES and not change.obj.path.endswith(PRIVATE)
]
print("\n".join(breaks) or f"The public surface of {RELEASE} is whole.")
sys.exit(bool(breaks))
