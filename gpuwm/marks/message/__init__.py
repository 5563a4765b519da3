"""The paper's mark: a payload in the parities of quantised DCT coefficients."""
