"""What is particular to a publisher."""
