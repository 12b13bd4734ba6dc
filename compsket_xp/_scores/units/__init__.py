"""One file for each kind of independent unit. ``rows.Independent`` shows what it must provide."""
