"""Small dense algebra, integrators and root finders, all of which can run inside a kernel."""
