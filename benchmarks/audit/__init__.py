"""Solve random problems of every law, and judge each certified answer without the package."""
