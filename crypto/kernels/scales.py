"""The scales of the direct operators, as powers of two."""

UNIT = 30  # of a curve's values, and of sines and cosines
STEP, FINE = 10, 24  # a curve has an entry at each multiple of 2^-10, and is read at scale 2^24
NORM = 52  # 1/σ is taken at 2^52, for a row with a large σ would lose most of its digits at 2^(2f)
