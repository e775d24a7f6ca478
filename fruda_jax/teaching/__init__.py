"""Active learning: a site is asked for a few labels, which improve its model. Nothing leaves it.

stored_site, sheet, priors, samples, sample_names   `ask` and `teach`, and what a user gives them
learner, class_learner, number_learner              asking and learning, for classes and numbers
kernels, queries                                    which samples to label
gaussian_process, linear_correction                 what the labels say of the model's mistakes
labeller, captions, zero_shot                       labels from the classes' names, by SigLIP
clustered                                           how a site's clusters refine pseudo-labels
posterior                                           the accuracy to expect after teaching
stages, store, carry_over                           each round's model, in the workdir
"""
