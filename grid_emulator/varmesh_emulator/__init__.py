"""The plant: the grid, its loads, inverters and phasor measurement units."""
