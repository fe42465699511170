"""The decisions of a switched bank, in which relays connect each battery separately.

A *leg* is batteries in series that give the load's voltage. A *pattern* is a set of closed relays.
`logic` takes frames and commands, `selection` and `manual` choose the pattern, and `status`
describes it.
"""
