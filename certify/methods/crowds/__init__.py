"""Provers for a secret at any time, and for decoys that would need foresight."""
