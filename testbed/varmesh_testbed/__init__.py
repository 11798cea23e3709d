"""The testbed around the services: commands, launchers, simulator and recorder."""
