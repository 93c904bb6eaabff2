"""The door: from a user's arguments to checked arrays in the solver's units, and to folds."""
