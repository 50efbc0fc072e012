"""What only the emulator needs: orbits, passes, fading tables and faults."""
