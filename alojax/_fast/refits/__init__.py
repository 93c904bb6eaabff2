"""The fits without folds: every method, in the one ordered table of `table.py`."""
