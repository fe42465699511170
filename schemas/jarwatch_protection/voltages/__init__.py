"""Which of a string's voltages to believe, and what to put in place of the rest.

The jars and the string's own channel measure the same thing twice. Where they do not fit together,
`search` tries each set of faults that could explain it, and keeps the least surprising.
"""
