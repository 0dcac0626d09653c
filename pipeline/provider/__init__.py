"""A provider and the parties that join it: one TLS port, invitations, and what each party may do."""
