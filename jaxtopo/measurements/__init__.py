"""Meters, their readings, frequency bands, and what is known of the loads."""
