"""What every known entry obeys, and so the fill must."""
