"""Whether new samples are like those that a site's model adapted to. docs/lifecycle.md has more.

baselines    what a site keeps of its own data for that
two_sample   the tests
monitor      what `predict` and `check` make of them
"""
