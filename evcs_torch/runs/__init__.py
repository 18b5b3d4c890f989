"""Training one agent into a run folder, and evaluating it.

Start at `_train.py`. `_run.py` is the stored format, and `_monitor.py` validates, logs to
TensorBoard and writes the checkpoints.
"""
