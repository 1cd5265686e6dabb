"""Curves through a state: fans, Hugoniot branches, composites, and their admissible chain."""
