"""Between napari's layers and images. Nothing here touches Qt."""
