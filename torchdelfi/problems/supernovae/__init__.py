"""Type Ia supernovae: a catalogue times a cosmology."""
