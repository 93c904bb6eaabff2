"""From the user's input to one pytree that the solver and the kernel read."""
