"""Checks of a finished solution, which trust nothing that found it."""
