"""The simulated cabinets of `jarwatch demo`, and the scenarios that it plays on them."""
