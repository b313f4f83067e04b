"""A small NNX network with batch norm and dropout, and the digits as pictures."""

import optax
from flax import nnx

from _mlp import digits


class CNN(nnx.Module):
    def __init__(self, rngs):
        self.convolution = nnx.Conv(1, 8, (3, 3), rngs=rngs)
        self.norm = nnx.BatchNorm(8, momentum=0.9, rngs=rngs)
        self.dropout = nnx.Dropout(0.2, rngs=rngs)
        self.head = nnx.Linear(8 * 4 * 4, 10, rngs=rngs)

    def __call__(self, images):
        features = nnx.avg_pool(nnx.relu(self.norm(self.convolution(images))), (2, 2), (2, 2))
        return self.head(self.dropout(features.reshape(len(images), -1)))


def losses_of(model, images, labels):
    return optax.softmax_cross_entropy_with_integer_labels(model(images), labels)


def pictures(*sizes):
    return [(images.reshape(-1, 8, 8, 1), labels) for images, labels in digits(*sizes)]
