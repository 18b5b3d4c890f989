"""The planner and its forecasts of prices and arrivals. Start at `_planner.py`."""
