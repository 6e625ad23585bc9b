"""What the controller commands, and how it responds."""
