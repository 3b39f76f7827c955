"""Formulas and numbers, from text to trees and back."""
