"""Fails if a public name or argument of any release has gone, or is called differently."""

import sys

import griffe

RELEASES = "af51d39", "28d2db2", "5920ba3", "6124bab"
# They gave wrong answers. The changelog has the upgrade steps.
REMOVED = "neighbors", "match_depth"
# Results are returned, never built by users: their constructors and pickles hold private types.
PRIVATE = "Result.__init__", "Result.__getstate__"
# tests/test_release.py holds what a value does, which matters more than how it is spelt.
VALUES = (
    griffe.BreakageKind.ATTRIBUTE_CHANGED_VALUE,
    griffe.BreakageKind.PARAMETER_CHANGED_DEFAULT,
)


def is_break(change: griffe.Breakage) -> bool:
    """What ``**options`` took is now in the signatures. tests/test_release.py passes it all."""
    spelt_out = getattr(change.old_value, "kind", None) is griffe.ParameterKind.var_keyword
    if getattr(change.old_value, "name", None) in REMOVED:
        return False
    return not (change.kind in VALUES or change.obj.path.endswith(PRIVATE) or spelt_out)


current = griffe.load("compsket_xp", search_paths=["."], resolve_aliases=True)
breaks = [
    f"{release}: {change.explain()}"
    for release in RELEASES
    for change in griffe.find_breaking_changes(
        griffe.load_git("compsket_xp", ref=release, resolve_aliases=True), current
    )
    if is_break(change)
]
print("\n".join(breaks) or f"The public surface of {' and '.join(RELEASES)} is whole.")
sys.exit(bool(breaks))
