"""The methods of `Client`, by subject. Each checks its arguments, and leaves the work to the folder above."""
