"""One file a calibration: where the p-value comes from. ``Options.calibration`` names the file.

Each has ``decide(problem, sketches) -> Decision``, and serves single tests and scans alike.
"""
