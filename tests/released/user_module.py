"""A user's Flax module, as the stored fixtures saw it.

A run folder holds a digest of this class's source, so even its white space must stay as it is.
"""

import flax.linen as nn


class BandPower(nn.Module):
    n_classes: int = 2

    @nn.compact
    def __call__(self, x, train):
        x = nn.BatchNorm(use_running_average=not train, momentum=0.8)(x.std(-1))
        return nn.Dense(self.n_classes)(nn.Dropout(0.1, deterministic=not train)(x))
