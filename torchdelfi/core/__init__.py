"""What every stage uses: errors, limits, seeds, tensors, stored state, small networks and display."""
