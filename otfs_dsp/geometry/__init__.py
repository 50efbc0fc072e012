"""Orbits, and the lines between a satellite and the ground. The emulator and the receiver both use them."""
