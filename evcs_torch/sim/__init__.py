"""The state of a batch of stations, and one step of it.

Start at `_allocation.py` for least laxity first, then `_step.py`. Both are pure tensor functions;
`_kernel` is the same step as one loop for the CPU.
"""
