"""What one party keeps on disk: keys, trust, models, jobs and settings."""
