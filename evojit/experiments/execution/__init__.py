"""Running cells: their arguments for `minimize`, the TPE baseline, and the process that runs them."""
