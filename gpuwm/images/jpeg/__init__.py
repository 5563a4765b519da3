"""JPEG: on its coefficients where libjpeg-turbo was built in, else through Pillow."""
