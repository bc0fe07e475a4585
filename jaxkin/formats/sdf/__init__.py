"""SDFormat, the format of Gazebo and Drake, also where a URDF holds it in `<gazebo>`.

`scene` flattens the models of a file into named frames, which `frames` resolves. `joints`,
`couplings` and `plugins` read what ties their links together, and `reading` describes the whole.
"""
