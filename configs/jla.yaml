# The 740 JLA supernovae under flat wCDM, as in Alsing, Wandelt and Feeney (2018).
problem: jla
simulations: 20000
rounds: 1
