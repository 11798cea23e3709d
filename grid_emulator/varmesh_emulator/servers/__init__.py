"""The emulated inverters as SunSpec devices, and the emulated meters as C37.118 PMUs."""
