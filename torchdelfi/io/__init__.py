"""Users' files, checkpoints and chains.

`suite` and `observed` are the two doors for users' files. Behind them, `formats` finds a file's reader (`delimited`,
`archives` or `extras`), each of which gives a `table.Table`; `selection` picks from it; `index` tells labels from data;
and `rows` pairs the simulations.
"""
