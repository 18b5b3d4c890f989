"""`evcs advise`: what smart charging would save at one site. Start at `_advise.py`."""
