"""What the estimators of `alojax.sklearn` share. Needs scikit-learn."""
