"""A model as an FMU of FMI 2.0: the file of `to_c`, within the fixed C of the folder `runtime`."""
