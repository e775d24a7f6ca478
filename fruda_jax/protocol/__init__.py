"""The paper's loop: arrival, selection, adaptation, revisiting."""
