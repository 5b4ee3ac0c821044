"""From the directions that a method found to error bars, statuses and a dataset."""
