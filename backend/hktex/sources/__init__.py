"""What a fit follows: materials, cameras and their pictures."""
