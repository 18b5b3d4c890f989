"""The state of a batch of stations, and one step of it.

Start at `_allocation.py` for least laxity first, then `_step.py`, which joins the rules of the
parts in `_vehicles.py` and `_connection.py`. All are pure tensor functions. `_kernel` is the same
step as a compiled loop for the CPU.
"""
