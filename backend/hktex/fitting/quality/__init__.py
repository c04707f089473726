"""These modules fit until a look or a PSNR is reached, and say how close the result came."""
