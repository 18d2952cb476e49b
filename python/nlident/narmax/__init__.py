"""Polynomial and rational difference equations found from data. Private."""
