"""The rules that the edge and the controller must apply alike. Pure: no I/O and no clock."""
