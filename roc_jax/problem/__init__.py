"""Checked data: the device, the target, the noise, the pulse and its limits."""
