"""One call of a path function: its keywords checked, its stages in order, and the delivery of its result."""
