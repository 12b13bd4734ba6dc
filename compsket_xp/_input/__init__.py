"""From the arguments of a call to its rows and its design."""
