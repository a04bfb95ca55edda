"""What a plugin's numbers depend on: its code, and what it reads."""
