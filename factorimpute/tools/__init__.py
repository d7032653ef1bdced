"""Small shared tools: linear algebra, option checks, wording and parallel runs."""
