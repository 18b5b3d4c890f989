"""Many runs at once, and what they add up to.

Start at `_compare`. `_reproduce` is the paper's experiment, `_report` writes the pages of both, and
`_bench` measures speed.
"""
