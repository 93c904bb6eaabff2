"""Convex functions known by their prox: the protocol, the bases of its Jacobian, and what serves a user's function."""
