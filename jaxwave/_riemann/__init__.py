"""The Riemann solver: search, refine, certify."""
