"""The Busse balloon: the stable periodic patterns on an endless line."""
