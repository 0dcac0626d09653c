"""OpenAI's API and a page, in front of the client. Nothing here decides what to believe."""
