"""Pure, jitted maths: no I/O, no configs, no process ids.

fruda/          the paper, whole
objectives/     one adversarial loss a file
training/       fitting a model to labels or pseudo-labels
self_training/  what the default method adds for images: pseudo-labels and augmentation
alignment/      what the default method does for columns, in closed form
estimation/     the figures to expect without labels, and their ranges
"""
