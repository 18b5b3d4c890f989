"""From paths to sheets of cells, whatever the file format. Start at `_loading.py`."""
