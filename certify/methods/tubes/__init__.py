"""Finds tubes: a decoy fitted to simulated runs, and boxes of starts small enough to step forward."""
