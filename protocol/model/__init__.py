"""The integer operators that a family is written in, and how a registered model runs and chooses tokens."""
