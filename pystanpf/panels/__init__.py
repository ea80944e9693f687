"""Panels: many series, whose own parameters are integrated out one unit at a time."""
