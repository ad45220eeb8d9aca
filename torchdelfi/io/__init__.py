"""Tables, checkpoints and chains."""
