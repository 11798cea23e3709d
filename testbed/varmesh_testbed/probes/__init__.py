"""What `varmesh probe` finds out about a device."""
