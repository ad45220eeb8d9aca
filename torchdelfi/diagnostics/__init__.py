"""Checks that need no exact answer, and measures against one."""
