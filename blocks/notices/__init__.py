"""What a running receiver has to tell its user, and the one log that says it."""
