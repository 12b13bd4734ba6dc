"""From the arguments of a call to `Samples`. Start at reading.py, and go on to screening.py."""
