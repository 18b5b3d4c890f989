"""The `evcs` command: parsing and printing only.

Start at `_main.py`. Each command has a module, which imports the heavy ones only when it runs.
"""
