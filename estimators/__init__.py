"""Array geometry and the direction estimators."""
