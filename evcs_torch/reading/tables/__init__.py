"""Sheets of cells: their headers, and what words, numbers and units mean. Start at `_sheet.py`."""
