name: napari-tensordiff
display_name: Tensor diffusion
