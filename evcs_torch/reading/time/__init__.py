"""Telling the time from a sheet, in three steps.

`_find_columns` finds the columns that hold it, `_parsing` reads their cells as they are written,
and `_choose_zone` settles which clock they are on.
"""
