"""Configs: their fields, presets, files and flags."""
