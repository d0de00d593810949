"""The main jobs at the size of the world, and how they run on a GPU and on a CPU."""
