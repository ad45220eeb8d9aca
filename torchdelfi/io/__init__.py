"""Users' files, and the chains that we write for them.

`suite`, `observed`, `objects` and `results` read users' files. Behind them, `formats` finds a file's reader
(`delimited`, `archives`, `hdf5`, `fits` or `extras`), each of which gives a `table.Table`; `selection` picks from it;
`index` tells labels from data; and `rows` pairs the simulations. `folders` and `outputs` read one file a simulation.
"""
