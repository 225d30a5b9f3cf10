"""`mgsim steady` and `mgsim branch`."""
