"""Sweeps: from a grid of points to chunks of runs, stored tables and pictures."""
