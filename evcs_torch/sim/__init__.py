"""The state of a batch of stations, and one step of it.

Start at `_allocation.py` for least laxity first, then `_step.py`, which joins the rules of the
parts in `_vehicles.py`, `_connection.py`, `_circuits.py` and `_battery.py`. All are pure tensor
functions. `_kernel` is the step of the first two parts as a compiled loop for the CPU.
"""
