"""What drivers and emulated devices share: settings, and the SunSpec and C37.118 formats."""
