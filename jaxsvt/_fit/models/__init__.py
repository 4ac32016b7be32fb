"""The forms in which a fit is kept and asked, each a `Model`."""
