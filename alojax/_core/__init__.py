"""What every layer shares: pytrees, tolerances, control flow and the operator protocol."""
