"""The figures and numbers of Alsing, Wandelt and Feeney (2018), remade by scripts/reproduce_paper.py."""
