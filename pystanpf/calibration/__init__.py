"""Simulation-based calibration: draw parameters, simulate, fit, and rank the truth."""
