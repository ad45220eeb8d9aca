"""Compression by a learned composite likelihood of the elements (objects, readings or pixels) of the data."""
