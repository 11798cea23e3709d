"""The varmesh library. Importing it loads nothing heavy: a compensator runs without NumPy."""
