"""The terms of `minimize`: each is a linear map, and a smooth function or a proximal map."""
