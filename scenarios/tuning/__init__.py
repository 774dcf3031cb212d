"""Finding the options with which a policy meets its goal at the least cost."""
