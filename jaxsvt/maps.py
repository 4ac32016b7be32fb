"""Linear maps for a term's `of`. Each is a plain JAX function, to call or to compose."""

from jaxsvt._terms.maps import distances, hankel, patches, tubes, unfold

__all__ = ["distances", "hankel", "patches", "tubes", "unfold"]
