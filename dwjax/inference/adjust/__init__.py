"""The covariance of the score, the adjustments made from it, and surrogates of ℓ."""
