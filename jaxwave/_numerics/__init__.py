"""Small dense algebra, an adaptive stepper, and the wrapper that compiles a solver as one call."""
