"""The config schema and the commands."""
