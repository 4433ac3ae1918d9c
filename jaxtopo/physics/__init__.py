"""The AC power flow, in one phase or three. docs/power-flow.md states the method."""
