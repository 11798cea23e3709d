"""The live page: an observer of the broker, a web server, and what reports share with it."""
