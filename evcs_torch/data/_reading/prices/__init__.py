"""Price exports. Start at `_read.py`.

`_series` picks one series, `_row_labels` reads each row's place on the wall clock, `_intervals`
turns those into instants, and `_grid` spaces them evenly.
"""
