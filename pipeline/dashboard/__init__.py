"""Flower, for a broker that nobody trusts and workers that obey nobody. It watches and decides nothing."""
