"""Growth when rare, and R0, on any ground and with seasons."""
