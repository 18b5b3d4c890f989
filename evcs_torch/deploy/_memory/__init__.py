"""What `evcs serve --state` remembers between calls.

It only fills in a request with the history that the caller would otherwise send, and the decision
is then that of the stateless controller. Start at `_keeper.py`, which has the order of a call.
`_file.py` is the only module that knows SQLite.
"""
