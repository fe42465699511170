"""The pilot of an ordinary cabinet: parallel strings on one charger and one load."""
