"""The ways to make a hop. `adapter.py` has their one interface, and `choice.py` picks among them.

adversarial.py   DILS, with self-training: sides.py, epochs.py, feature_sharing.py
local.py         a baseline's loss, or the user's, which needs no peer
vote.py          moves in closed form: closed_form.py for classes, regression.py for numbers
"""
