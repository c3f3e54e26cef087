"""The commands: each runs what it needs, and stores what it finds."""
