"""Reads the data in MATLAB scripts and .mat files, without running anything."""
