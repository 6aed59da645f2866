"""Regret experiments in adversarial linear mixture MDPs: POWERS and its peers in JAX.

`__all__`, which is read from __init__.pyi, is the public API. The modules behind it are private.
"""

import lazy_loader

from powers_jax._version import VERSION

__version__ = VERSION
# Names load on first use, so that `powers --help` need not wait for JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
