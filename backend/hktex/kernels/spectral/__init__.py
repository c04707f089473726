"""The paper's spectral heat kernels. docs/spectral.md maps its equations to these modules."""
