"""The planners and the threshold rule, whose constants were tuned by hand.

Stored runs depend on their arithmetic, so they keep their own ways of sharing out power, and they
are not extended to new parts of a site. Start at `_planner.py`.
"""
