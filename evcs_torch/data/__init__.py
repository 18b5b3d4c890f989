"""Users' files and the generator, turned into tidy tables. Imports no torch."""
