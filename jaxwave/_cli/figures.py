"""The figures that commands write. matplotlib is imported only when one is asked for."""
