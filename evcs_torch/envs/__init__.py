"""Observations, actions, the tensor environment and its Gymnasium and SB3 adapters."""
