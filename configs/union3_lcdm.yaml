# Union3 under flat LambdaCDM. Name the folder of the release with --data.
problem: union3
cosmology: lcdm  # or wcdm, w0wacdm
simulations: 10000
rounds: 2
