# JLA with w0 fixed. To compare its evidence with that of `jla`, give it that run's compressor:
#   torchdelfi train jla_lcdm --compressor runs/jla
problem: jla
fixed: {w0: -1}
simulations: 20000
rounds: 1
