"""From left-out predictions to their risk: which rows to refit, and how sure the choice of λ is."""
