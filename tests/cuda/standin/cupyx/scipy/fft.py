import scipy.fft
from cupy.array import forwarded

for _name in ("fft", "ihfft", "irfft", "rfft"):
    globals()[_name] = forwarded(f"cupyx.scipy.fft.{_name}", getattr(scipy.fft, _name))
