"""The paper's formula: from a solution to its left-out predictions."""
