"""The revenues table: what each item that is still for sale sells for, and earns."""
