"""Detections linked from block to block, and smoothed."""
