# JLA with the whole mixture density network. The default finds that a polynomial suffices here, and trains none.
problem: jla
simulations: 20000
rounds: 1
estimator: {kind: mdn, grow: false}
