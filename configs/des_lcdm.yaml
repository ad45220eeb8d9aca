# DES 5-year under flat LambdaCDM. Name the folder of the release with --data.
problem: des
cosmology: lcdm  # or wcdm, w0wacdm
simulations: 10000
rounds: 2
