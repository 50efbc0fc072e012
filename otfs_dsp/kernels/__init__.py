"""How things are made fast. Nothing here knows about radio."""
