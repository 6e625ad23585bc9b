"""A federate's process, and its link to the supervisor."""
