"""Studies: many runs on the same days, in one folder that can be resumed."""
