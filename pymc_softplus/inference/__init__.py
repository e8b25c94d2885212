"""From a model's log-density to draws: the mode, whitening, NUTS and Laplace."""
