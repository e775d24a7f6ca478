"""Pure, jitted maths: no I/O, no configs, no process ids.

fruda/          the paper, whole
objectives/     one adversarial loss a file
training/       fitting a model to labels, true or guessed
self_training/  what the default adds for images
alignment/      what the default does for columns, in closed form
estimation/     the figures to expect without labels, and their ranges
"""
