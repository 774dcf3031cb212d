"""Plants from outside: any class with a `step`, and the three that are built in."""
