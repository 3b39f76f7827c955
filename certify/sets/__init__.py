"""Sets of states: their pieces, their shapes, and bounds on their images."""
