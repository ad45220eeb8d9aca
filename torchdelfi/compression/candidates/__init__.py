"""The candidates for the learned compressor, and the choice among them."""
