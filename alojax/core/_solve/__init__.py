"""The general solver, its path driver, the default grid and the implicit derivative."""
