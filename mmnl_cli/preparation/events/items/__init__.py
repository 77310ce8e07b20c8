"""The items that an event names, and their positions and features."""
