"""Commitments to weights, tile by tile, and their openings."""
