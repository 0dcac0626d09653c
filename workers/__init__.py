"""Each role as a plain object, and the home folder that it loads from. No Redis, no Celery."""
