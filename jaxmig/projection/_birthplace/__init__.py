"""The projection by birthplace, residence, sex and age."""
