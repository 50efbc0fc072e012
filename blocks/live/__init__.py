"""What a receiver needs when its samples come as they are taken."""
