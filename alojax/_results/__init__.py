"""What a call returns, and what is read from it."""
