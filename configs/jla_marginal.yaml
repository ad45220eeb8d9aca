# JLA's two cosmological parameters alone, from two summaries that are hardened against the other four.
problem: jla
nuisances: [M_B, alpha, beta, delta_M]
simulations: 2000
rounds: 4
