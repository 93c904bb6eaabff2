"""Faster paths for common models. Each is tested against the general route."""
