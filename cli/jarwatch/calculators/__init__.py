"""The calculators of `jarwatch calc`. Each module has a `calculate` that returns a `Result`."""
