"""Users' files, checkpoints and chains.

`suite`, `observed` and `results` are the doors for users' files. Behind them, `formats` finds a file's reader
(`delimited`, `archives`, `hdf5` or `extras`), each of which gives a `table.Table`; `selection` picks from it; `index`
tells labels from data; and `rows` pairs the simulations. `folders` and `outputs` read a file for each simulation.
"""
