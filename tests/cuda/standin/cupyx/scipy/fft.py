import numpy as np
import scipy.fft
from cupy.array import forwarded


def _irfft2(spectrum, **keywords):
    """cuFFT's real inverse is undefined unless its first and Nyquist columns are those of real values."""
    ends = spectrum[..., [0, -1]]
    mirrored = np.roll(ends[..., ::-1, :], 1, axis=-2)
    assert np.abs(ends - mirrored.conj()).max() <= 1e-4 * np.abs(spectrum).max(), "the spectrum is not Hermitian"
    return scipy.fft.irfft2(spectrum, **keywords)


rfft2 = forwarded("cupyx.scipy.fft.rfft2", scipy.fft.rfft2)
irfft2 = forwarded("cupyx.scipy.fft.irfft2", _irfft2)
