"""The Celery app, its queues, and what the parties keep in Redis."""
