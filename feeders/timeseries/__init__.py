"""What a model does over time: its shapes, storage, controls and switches."""
