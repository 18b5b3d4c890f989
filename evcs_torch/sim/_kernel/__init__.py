"""The step and its observation, fused into one CPU loop over stations by numba.

It updates the same tensors as the tensor path, in place, and gives the same integers.
"""
