"""A scalar law is solved by the convex envelope of its flux (Oleinik), with no search."""
