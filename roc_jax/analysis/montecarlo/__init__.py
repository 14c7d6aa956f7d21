"""Simulation to all orders in the noise, which shares no propagator with the engines."""
