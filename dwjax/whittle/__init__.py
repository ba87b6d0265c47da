"""The debiased Whittle likelihood: periodograms and their means, prewhitening and simulation."""
