"""Users' files and the generator become tidy tables, and then a `Timeline` of slots.

Start at `_source.load_timeline`. `_reading` reads files, `_generator` makes data up, and `_align`
lays both on the calendar. Nothing here imports PyTorch.
"""
