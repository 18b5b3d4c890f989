"""Learners, policy classes, and the actors that they leave behind.

Start at `_reinforce.py` for the gradient, and `_recipe.py` for how a TOML file becomes a model.
SB3's `.zip` files name the classes here by module, so none may move or be renamed.
"""
