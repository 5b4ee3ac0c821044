"""What the textbook model predicts: bounds and simulated snapshots."""
