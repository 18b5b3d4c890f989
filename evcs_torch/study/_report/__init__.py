"""Turning the results of a study into statistics, figures and one self-contained page."""
