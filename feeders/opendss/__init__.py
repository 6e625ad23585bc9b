"""The OpenDSS engine. Every use of its private API is here."""
