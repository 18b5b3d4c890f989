"""A run's policy outside the simulator: at a live station, as ONNX, or in ACN-Sim.

Start at `_decider.py`, whose `decide` has the order of a call. `_live_state.py` and `_request.py`
check it, `_situation.py` turns it into the simulator's state, and `_limits.py` makes the answer.
`_service.py` is the same over HTTP, and `_memory/` gives it a state file.
"""
