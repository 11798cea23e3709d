"""The service beside an inverter: it measures, answers its leaders and actuates."""
