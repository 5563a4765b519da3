import numpy as np
import scipy.fft
from cupy.array import forwarded


def _only_hermitian(transform, has_rows):
    """cuFFT's real inverse is undefined unless its first and Nyquist columns are those of real values."""

    def checked(spectrum, **keywords):
        length = keywords.get("n", 2 * spectrum.shape[-1] - 2)
        ends = spectrum[..., [column for column in (0, length // 2) if column < spectrum.shape[-1]]]
        mirrored = np.roll(ends[..., ::-1, :], 1, axis=-2) if has_rows else ends
        assert np.abs(ends - mirrored.conj()).max() <= 1e-4 * np.abs(spectrum).max(), "the spectrum is not Hermitian"
        return transform(spectrum, **keywords)

    return checked


for _name in ("fft", "ihfft", "rfft", "rfft2"):
    globals()[_name] = forwarded(f"cupyx.scipy.fft.{_name}", getattr(scipy.fft, _name))
irfft = forwarded("cupyx.scipy.fft.irfft", _only_hermitian(scipy.fft.irfft, False))
irfft2 = forwarded("cupyx.scipy.fft.irfft2", _only_hermitian(scipy.fft.irfft2, True))
