"""Parties, cheaters, reference implementations and live clusters that tests share."""
