"""Reading a user's OpenDSS model without side effects."""
