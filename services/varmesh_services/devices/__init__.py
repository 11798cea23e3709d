"""Drivers for SunSpec inverters and C37.118 PMUs, and the compensator that works through them."""
