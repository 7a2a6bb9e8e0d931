"""Call a function that was written for one step at every step of a series, in few calls."""
