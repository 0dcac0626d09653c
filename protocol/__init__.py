"""The GKR-HND protocol as pure functions: no files, no clocks, no network."""
