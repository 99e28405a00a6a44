"""The napari plugin: the only place that imports Qt, magicgui or napari. Importing it loads none of them."""
