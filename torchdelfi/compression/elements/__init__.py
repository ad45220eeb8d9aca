"""Compression by a learned composite likelihood of the elements of a catalogue, series or map."""
