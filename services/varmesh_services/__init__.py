"""The control services: compensators and supervisors."""
