"""What a study assumes of future migration, and how that is found from the past."""
