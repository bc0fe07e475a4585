"""Models fitted to measurements: masses and losses to efforts, and geometry to places or poses."""
