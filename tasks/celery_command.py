"""The `celery` command, as a supervisor runs it: blind to the Django of the program that we live in."""

import sys

# Celery and kombu import Django wherever they find it. Outside the `if`, for a spawned process's sake.
sys.modules["django"] = None  # type: ignore[assignment]

if __name__ == "__main__":
    from celery.__main__ import main

    main()
