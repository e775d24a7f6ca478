"""Readers, benchmark domains and augmentation."""
