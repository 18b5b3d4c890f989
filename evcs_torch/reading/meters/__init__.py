"""Meters of a building's load or an array's output. Start at `_read.py`."""
