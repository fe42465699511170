"""`jarwatch demo`: the whole system on this computer, with simulated batteries."""
