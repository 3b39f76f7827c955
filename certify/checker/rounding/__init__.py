"""Opacity under a sensor that rounds, from opacity under one that does not."""
