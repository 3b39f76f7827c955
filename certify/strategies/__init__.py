"""Where a decoy starts and how it is steered: what the methods for opacity share."""
