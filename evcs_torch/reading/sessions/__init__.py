"""Charging logs. Start at `_read.py`."""
