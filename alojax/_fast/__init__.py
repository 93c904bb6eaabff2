"""Quicker ways to the core's fits and refits, in two ordered tables: `routes` and `refits`."""
