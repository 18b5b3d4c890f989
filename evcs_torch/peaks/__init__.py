"""The peak targets of a task with `hold_peaks`, which turns the peak limit on.

A peak target (`aim` in the code) is a peak that the site should expect to pay for anyway. Start at
`_hold.py`. With a battery, the targets lie above the peaks that it could keep to (`_shaving.py`).
Where deadlines must be met, they lie above the usual load (`_margins.py`). Otherwise they weigh
unmet energy against each demand charge, day by day (`_trade_off.py`). All are fitted by trying
limits on past days (`_past_days.py`), in a rough model (`_trial.py`).
"""
