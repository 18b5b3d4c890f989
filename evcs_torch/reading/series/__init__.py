"""A value for each interval of time: what prices, meters and counts have in common.

`_row_labels` reads each row's place on the wall clock, `_instants` turns those into instants,
`_values` leaves one value for each, and `_grid` spaces them evenly. `_conventions` holds what
differs between kinds of file.
"""
