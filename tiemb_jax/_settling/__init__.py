"""Tracks settled with many frames in hand: spots fitted together, and linked both ways in time."""
