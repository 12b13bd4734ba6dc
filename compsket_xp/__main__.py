"""``python -m compsket_xp`` is the ``compsket-xp`` command."""

from .cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
