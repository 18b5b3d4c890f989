"""The linear programme of a site, which `optimal` and `mpc` both solve.

Start at `_solve.py`, which joins the parts. Each part adds its own variables and rows.
"""
