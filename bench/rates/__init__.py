"""Studies of false hits and of power. ``python -m bench.rates`` runs them."""
