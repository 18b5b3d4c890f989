"""Measuring speed as ratios, which carry over between machines better than rates do."""
