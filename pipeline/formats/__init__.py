"""Users' files and terminals: checkpoints, inputs, outputs and bundles."""
