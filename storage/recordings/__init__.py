"""From a trial's files to recordings: samples on one time axis, with positions."""
