"""Built-in problems: supernovae and benchmark tasks."""
