# Run with: torchdelfi train config.yaml --blind
simulator: simulator.py:simulate
observed: observed.npz  # a mock, whose TT has a foreground at small scales, which the simulator lacks

prior:
  amplitude: {uniform: [0.8, 1.2], label: A}
  tilt: {uniform: [0.85, 1.1], label: n_s}
  spacing: {uniform: [290, 312], label: '\ell_A'}
  baryons: {uniform: [0.1, 0.4], label: R}
  damping: {uniform: [1100, 1500], label: '\ell_D'}
  polarisation: {uniform: [0.8, 1.2], label: p}

simulations: 2000
