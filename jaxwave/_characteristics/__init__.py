"""The pencil `A r = speed B r`: speeds, eigenvectors, and what happens where speeds meet."""
