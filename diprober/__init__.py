"""DiProber."""
