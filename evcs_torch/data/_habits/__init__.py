"""Drivers' habits: how long a stay is likely to last, and how much energy it is likely to take.

`_curves` says how such a belief is kept, `_own` reads a driver's earlier stays, `_usual` the whole
site's, and `_mixed` puts the two together.
"""
