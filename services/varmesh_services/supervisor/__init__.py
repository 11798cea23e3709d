"""Running a cluster's rounds: what a supervisor does, and a compensator in its place."""
