"""The first stage: the modelled SI, the distortion and the still background are taken out of a block."""
