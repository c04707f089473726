"""Model, image and camera files. Bad input raises HKTexError, and nothing else."""
