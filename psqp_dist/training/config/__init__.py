"""What a run is asked to do: the keys of a config, and how they are read."""
