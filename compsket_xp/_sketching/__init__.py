"""From checked samples to their factorisation and their sketches, on the device."""
