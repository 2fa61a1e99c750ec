"""From a user's array to checked rows on a device, and back."""
