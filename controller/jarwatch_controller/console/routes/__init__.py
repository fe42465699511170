"""The request handlers, by subject. `middleware` has already checked that the sender may read.

A route's name tells `middleware` how to treat it. The name `slow.…` marks one that reads the disk.
"""
