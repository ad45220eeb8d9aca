# JLA with the paper's own estimator: a mixture of 12 Gaussians.
problem: jla
simulations: 20000
rounds: 1
estimator: {kind: gmm, components: 12}
