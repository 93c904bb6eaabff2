"""The linear system on a face, which serves the solver, the leverages and the derivative."""
