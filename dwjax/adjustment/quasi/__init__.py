"""The default adjustment."""
