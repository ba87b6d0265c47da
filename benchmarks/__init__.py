"""The measurements behind the manual. README.md says what to run."""
