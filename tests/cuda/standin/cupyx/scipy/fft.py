import numpy as np
import scipy.fft
from cupy.array import forwarded


def _irfft(spectrum, **keywords):
    """cuFFT's real inverse is undefined unless its first and Nyquist columns are real."""
    ends = spectrum[..., [column for column in (0, keywords["n"] // 2) if column < spectrum.shape[-1]]]
    assert np.abs(ends.imag).max() <= 1e-4 * np.abs(spectrum).max(), "the spectrum is not Hermitian"
    return scipy.fft.irfft(spectrum, **keywords)


for _name in ("fft", "ihfft", "rfft"):
    globals()[_name] = forwarded(f"cupyx.scipy.fft.{_name}", getattr(scipy.fft, _name))
irfft = forwarded("cupyx.scipy.fft.irfft", _irfft)
