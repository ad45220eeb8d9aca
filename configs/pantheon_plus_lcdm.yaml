# Pantheon+ under flat LambdaCDM. Name the folder of the release with --data.
problem: pantheon_plus
cosmology: lcdm  # or wcdm, w0wacdm
simulations: 10000
rounds: 2
