"""What a policy sees, chooses and is rewarded with, and the environments that serve it.

Start at `_representations.py` for the aggregation, then `_tensor_env.py`. `_gymnasium.py` and
`_sb3.py` adapt that, and `_replay.py` runs a policy over a whole calendar.
"""
