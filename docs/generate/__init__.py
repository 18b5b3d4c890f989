"""One module for each generated page of the reference. `write_reference.py` calls them."""
