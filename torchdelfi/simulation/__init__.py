"""Calling simulators: one adapter for all forms, executors, and the store."""
