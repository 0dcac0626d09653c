"""Integer matrices, and their folds into the field, computed with no rounding."""
