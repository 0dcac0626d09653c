"""The figures of the docs, measured again. Every ratio is to a replay in the same run."""
