"""A site's settings, and its tidy tables as a `Timeline` of slots.

Start at `_source.load_timeline`. `_generator` makes up what users' files do not give, and `_align`
lays both on the calendar. Nothing here imports PyTorch.
"""
