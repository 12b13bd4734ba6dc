"""The compsket-xp command."""
