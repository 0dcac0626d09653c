"""The processes of one host: which pools it needs, their supervisor, and a view of their queues."""
