"""Fit a calibration to recordings of sources in known directions."""
