"""Turn what users pass as data into checked float arrays."""
