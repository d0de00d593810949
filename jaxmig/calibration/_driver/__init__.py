"""The driver that fits any model to any loss."""
