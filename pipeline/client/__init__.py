"""The Python client, and what it hands back."""
