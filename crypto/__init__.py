"""Field, curve and proof building blocks. Nothing here knows about Transformers."""
