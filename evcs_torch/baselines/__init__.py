"""What a learned policy is judged against, and the bill that it is judged by.

Start at `_rules.py`, which lists the baselines. `_judge.py` sets any schedule's bill beside
charging on arrival and the optimum.
"""
