"""A run's policy outside the simulator: at a live station, as ONNX, or in ACN-Sim.

Start at `_controller.py`. The `_live_` modules turn what a station reports into the simulator's
state.
"""
