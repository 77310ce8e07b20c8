"""Simulated logs from a known truth, by the recipe of Kallus and Udell's section 6."""

from mmnl_cli.logs.simulate.simulation import Simulation

__all__ = ["Simulation"]
