# Run with: torchdelfi train config.yaml
# Paths are relative to this file.
simulator: simulator.py:simulate
observed: observed.txt  # text, .npy, .npz or HDF5

prior:  # uniform and loguniform take two bounds; normal and lognormal a mean and a width
  amplitude: {uniform: [0.5, 4], label: A}
  rate: {normal: [1, 0.5], bounds: [0, 3], label: '\lambda'}

simulations: 1000  # the whole budget; raise it and run again, and only the difference is simulated
rounds: 4          # 1 draws from the prior only, and the model then serves any observation
workers: 1         # local processes
seed: 0
