"""`doaflow calibrate`: from recordings of known sources to a calibration table."""
