"""Price exports. Start at `_read.py`.

`_series` picks one series, and `_markets` knows what its publisher leaves unsaid.
"""
