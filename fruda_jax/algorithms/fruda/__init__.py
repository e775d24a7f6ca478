"""The paper's maths: "FRuDA: Framework for Distributed Adversarial Domain Adaptation" (Gan et al.).

Read it in this order. BUILD_NOTES.md gives each departure from the paper, with its reason.

Optimal collaborator selection (OCS)
    the bound, theta_CE * (eps_L1 + 2 theta W1)      ocs.bounds
    all candidates' distances and bounds at once     ocs.score_all
    theta_CE                                         ocs.CROSS_ENTROPY_CONSTANT
    theta, the product of the layers' norms          lipschitz.constant
    a layer's spectral norm                          lipschitz.layer_norm
                                                     lipschitz.power_iteration
    its limit in training (Gouk et al. 2018)         lipschitz.project_encoder
                                                     lipschitz.project_classifier
    W1: a node's half of the critic's gradient       distances.critic_gradient
    W1: the difference of the critic's means         distances.Wasserstein

Adaptation with lazily synchronised discriminators (DILS)
    the two identical replicas                       dils.init
    a node's discriminator gradient                  dils.half_gradient
    the target encoder's mapping loss                dils.mapping_loss
    p steps on each node, which fill its buffer G    dils.collaborator_round
                                                     dils.target_round
    both apply g_sync = (G_c + G_t) / 2p             dils.apply_sync
    CADA's collaborator, whose encoder moves too     dils.moving_collaborator_round

Baselines
    the proxy A-distance                             distances.classifier_gradient
                                                     distances.ProxyA
    several collaborators, by MDAN's soft maximum    dils.encoder_loss
    FADA*, which sends features at every step        fada.target_gradient
                                                     fada.feature_gradient
                                                     fada.collaborator_gradient

ADDA, GRL, WassDA and CADA are a file each in ../objectives/, and CDAN is in fruda_jax/baselines/.
The messages that join these steps are in protocol/target.py and protocol/collaborator.py.
"""
