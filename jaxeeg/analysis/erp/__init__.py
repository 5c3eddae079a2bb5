"""What the ERP networks' spatial filters have learned (Liu et al.)."""
