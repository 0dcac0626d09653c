"""All that speaks to Redis: the connection, and the keys and queues that parties keep there."""
