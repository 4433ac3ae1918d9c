"""Stage 6: channels in per unit and kW, without faults, and merged where they are one meter."""
