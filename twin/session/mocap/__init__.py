"""A motion capture as the truth of a recording: reading it, and aligning it with the node."""
