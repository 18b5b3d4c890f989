"""The peaks that a site should expect to pay for anyway, for a task with `hold_peaks`.

Start at `_hold.py`. Where deadlines must be met or there is a battery, aims are fitted margins
(`_margins.py`). Otherwise they weigh a shortfall against each charge, day by day (`_trade_off.py`).
Both are fitted by trying limits on past days (`_past_days.py`), in a rough model (`_trial.py`).
"""
