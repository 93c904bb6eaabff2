"""A piecewise-linear loss as a linear or conic program: its fits, its ALO steps and the small problems of its folds."""
