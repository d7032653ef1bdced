"""First stages: estimators of the factor space."""
