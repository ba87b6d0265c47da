"""Check and time every job on an accelerator, beside the same machine's CPU."""
